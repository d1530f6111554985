BEGIN TRANSACTION;
CREATE TABLE cohorts (id INTEGER PRIMARY KEY, digest TEXT NOT NULL UNIQUE, size INTEGER NOT NULL, rows BLOB);
INSERT INTO "cohorts" VALUES(1,'5ae7e6a42304dc6e',24,X'7801FBFFFF3F0005FD02FE');
CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL);
INSERT INTO "facts" VALUES('secret',X'56481C3536DDC464E3D9A7263D7E0A772F7DFAB0083199B667C9347FBBBF0ECB');
INSERT INTO "facts" VALUES('columns',X'5B226964222C202279225D');
INSERT INTO "facts" VALUES('rows',X'789E2CCB699365592AF64CC8E959A3154B50D58F32CC0817F7BB329B7C17FF6A2189DD6D9E6C5BCC934651AD6F6B7B56A31C2BF31D5D575A7D0E6CF30A8EA950089C66A5D7EC18642679F5D89F7145E65922DBF4C013005BC16DB8D74E4122B2A0C2D3CCD2FC1AB87DF5698100E18F3F0A911F9E9D812E5374A1A4E7EEFBA9E53B1E63233B38C82FB8A7317F3636025C1D15CA5C25A8BD4326528A19D6AC6F241D9CA377C2CA8B6280E14CEEC9893DDB9C1F80FCA606160430F5EC1F037F27EE');
INSERT INTO "facts" VALUES('rows of the last job',X'5B32342C206E756C6C5D');
INSERT INTO "facts" VALUES('sites that it masks with',X'5B2261222C202262222C202263225D');
CREATE TABLE requests (
    id INTEGER PRIMARY KEY, job INTEGER NOT NULL, content TEXT NOT NULL, note TEXT NOT NULL,
    words TEXT NOT NULL, state TEXT NOT NULL, refusal TEXT NOT NULL, used_by TEXT, time REAL NOT NULL
, about TEXT NOT NULL DEFAULT 'approval', scope TEXT, refusals TEXT NOT NULL DEFAULT '[]', jobs TEXT NOT NULL DEFAULT '[]');
INSERT INTO "requests" VALUES(2,2,'32dab9053754b0984bbcacbf140ddc49db6b01c5bde0b910efeb59290500bc35','{"study":"s","id":2,"analyst":"ana","spec":{"sites":["a"],"kind":"fit","formula":"y ~ exp(id / 10)"},"masked":false}','The server would learn the kinds and levels of the columns y, id, and how many rows are used and dropped; and, for this site alone and not masked, the sums of the model''s terms and response, and of their products in pairs.','accepted','refused by the site''s limit --grammar: ''exp(id / 10)'' is not plain, as it has exp(). Write it in plain terms, or have the sites add it as a column',NULL,1.79814170832579064366e+09,'refusals','e4c27bd4d08767d3','[["grammar", "''exp(id / 10)''", "''exp(id / 10)'' is not plain, as it has exp()", "Write it in plain terms, or have the sites add it as a column", "''exp(id / 10)'' has exp(). Such arithmetic can pack the values of many patients into one sum"]]','[]');
INSERT INTO "requests" VALUES(3,3,'49051d7fba04167d95ce2fd97f2fd8aa200aa630e98ff95e3c38b8b449d15761','{"study":"s","id":3,"analyst":"ana","spec":{"sites":["a"],"kind":"fit","formula":"y ~ exp(id / 20)"},"masked":false}','The server would learn the kinds and levels of the columns y, id, and how many rows are used and dropped; and, for this site alone and not masked, the sums of the model''s terms and response, and of their products in pairs.','denied','refused by the site''s limit --grammar: ''exp(id / 20)'' is not plain, as it has exp(). Write it in plain terms, or have the sites add it as a column',NULL,1.79814170835171794888e+09,'refusals','e4c27bd4d08767d3','[["grammar", "''exp(id / 20)''", "''exp(id / 20)'' is not plain, as it has exp()", "Write it in plain terms, or have the sites add it as a column", "''exp(id / 20)'' has exp(). Such arithmetic can pack the values of many patients into one sum"]]','[]');
INSERT INTO "requests" VALUES(4,4,'d272b4b08cf8a9f0becb6dead8c79833feed59ddb1c46cd933de86caeb486136','{"study":"s","id":4,"analyst":"ana","spec":{"sites":["a"],"kind":"fit","formula":"y ~ I(id < 2)"},"masked":false}','The server would learn the kinds and levels of the columns y, id, and how many rows are used and dropped; and, for this site alone and not masked, the sums of the model''s terms and response, and of their products in pairs.','pending','refused by the site''s limit --min-level-rows: ''I(id < 2)'' must be true, and false, in at least 3 rows here, or none. Move the threshold, merge it with other values of its column, or leave it out',NULL,1.79814170837750792507e+09,'refusals','e4c27bd4d08767d3','[["min-level-rows", "''I(id < 2)'' must be true, and false, in at least 3 rows here, or none", "''I(id < 2)'' must be true, and false, in at least 3 rows here, or none", "Move the threshold, merge it with other values of its column, or leave it out", "''I(id < 2)'' sets apart 2 patients for whom it is true"], ["min-level-rows", "values of I(id < 2)", "''I(id < 2)'' must differ from its usual value in at least 3 rows here, or none", "Leave it out", "''I(id < 2)'' is the same for all but 2 patients"]]','[]');
CREATE TABLE row_sets (
    id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, job INTEGER NOT NULL, size INTEGER NOT NULL,
    members BLOB NOT NULL, lacking BLOB NOT NULL, is_clear INTEGER NOT NULL
, cohort INTEGER NOT NULL DEFAULT 1, shows TEXT NOT NULL DEFAULT 'SUMS', kept_despite_gap BLOB, analyst TEXT, title TEXT, pool TEXT, sketch BLOB, standing TEXT);
INSERT INTO "row_sets" VALUES(1,X'77FB1CE65CA88DE58A54F1D77782968E4CC7C9FB12008C31DAEB38D62B6C50C7',1,24,X'7801FBFFFF3F0005FD02FE',X'7801030000000001',1,1,'SUMS',X'7801030000000001','ana','fit y ~ I(id > 11)',NULL,NULL,NULL);
INSERT INTO "row_sets" VALUES(2,X'2746CBDCC17F773EF34B759F2B0BEF420C34DE82385E7C3D3E7FCF6502DA6079',1,12,X'7801FBCF0F00020F010F',X'7801030000000001',1,1,'SUMS',X'7801030000000001','ana','fit y ~ I(id > 11)',NULL,NULL,NULL);
INSERT INTO "row_sets" VALUES(3,X'A100A3D34A41500088EA707F5EB371E36339D6D255E83D60AE65121A3D214539',1,12,X'780163F8F01F0002E201F0',X'7801030000000001',1,1,'SUMS',X'7801030000000001','ana','fit y ~ I(id > 11)',NULL,NULL,NULL);
CREATE INDEX requests_by_content ON requests (content);
CREATE INDEX row_sets_by_size ON row_sets (size)
;
CREATE INDEX requests_by_about ON requests (about, state);
COMMIT;
PRAGMA user_version = 2;

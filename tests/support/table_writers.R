# Saves each table of tables.json in a folder of its own, with base R and with haven.

as_column <- function(column) {
  values <- unlist(lapply(column$values, function(value) if (is.null(value)) NA else value))
  switch(column$kind,
    code = ,
    label = factor(values, unlist(column$levels)),
    date = as.Date(values),
    moment = as.POSIXct(values, tz = "UTC"),
    time = hms::parse_hms(values),
    duration = hms::hms(values),
    empty = as.numeric(values),
    values
  )
}

# This converts the columns for which a format has no type.
convert <- function(table, is_lacking, to) {
  table[] <- lapply(table, function(column) if (is_lacking(column)) to(column) else column)
  table
}

tables <- jsonlite::read_json("tables.json")
for (name in names(tables)) {
  columns <- lapply(tables[[name]], as_column)
  names(columns) <- vapply(tables[[name]], function(column) column$name, "")
  table <- as.data.frame(columns)
  dir.create(name)
  write.csv(table, file.path(name, "write.csv"))
  write.csv2(table, file.path(name, "write.csv2"), row.names = FALSE, na = "")
  write.table(table, file.path(name, "write.table"))
  write.table(table, file.path(name, "write.table.tsv"), sep = "\t", row.names = FALSE)

  table <- convert(table, is.logical, as.character)
  haven::write_sav(table, file.path(name, "haven.sav"))
  haven::write_sav(table, file.path(name, "haven.zsav"), compress = "zsav")
  haven::write_dta(convert(table, hms::is_hms, as.character), file.path(name, "haven.dta"))
  haven::write_xpt(convert(table, is.factor, as.character), file.path(name, "haven.xpt"))
}

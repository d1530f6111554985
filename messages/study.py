"""The words by which a study's sites and its server greet each other and begin a job."""

# A study's site sends this in place of a fingerprint, since its rows may change between jobs.
STUDY_MARK = "study"
# Each job begins with a question that holds OFFER. A site answers with the VERSION of its data, or says
# that its operator's decision is PENDING.
OFFER = "offer"
VERSION = "version"
PENDING = "pending"

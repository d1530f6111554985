"""The words by which a study's sites and its server greet each other and begin a job."""

# A study's site sends this in place of a fingerprint, since its rows may change between jobs.
STUDY_MARK = "study"
# Each job begins with a question that holds OFFER. A site answers with the VERSION of its data, or says
# that its operator's decision is PENDING.
OFFER = "offer"
VERSION = "version"
PENDING = "pending"
# It adds LOST_ROWS if its table has fewer rows than it had for the job before.
LOST_ROWS = "lost_rows"
# The question lists the study's OPEN_JOBS, so that a site can close its requests for any others. A job that
# is not on the list itself has been withdrawn, and the site only answers PENDING.
OPEN_JOBS = "open_jobs"
# A site that last masked with other sites than the job's lists those as FORMER_SITES. The server then makes
# the offer again with that list in it, so that a site that has just joined learns of the change too.
FORMER_SITES = "former_sites"
# If the job is part of a plan, the question lists the specs of all the plan's jobs, as JSON, under PLAN_JOBS.
PLAN_JOBS = "plan"

"""What a job gives back: results, models, their summaries and plots."""

"""What a job tells its user: reports, previews and summaries."""

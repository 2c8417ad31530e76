"""Users' files: tables in, saved fits and summaries in and out."""

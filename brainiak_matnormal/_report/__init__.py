"""Reports: their templates, figures and verdicts."""

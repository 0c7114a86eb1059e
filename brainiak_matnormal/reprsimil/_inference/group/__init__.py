"""Group statistics, computed from the cross-validation summaries of single subjects."""

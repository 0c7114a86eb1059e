"""Statistics of a group whose subjects were summarised one by one."""

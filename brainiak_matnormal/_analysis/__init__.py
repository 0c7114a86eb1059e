"""The commands' analyses, from loaded data to a result. They open no files and draw nothing."""

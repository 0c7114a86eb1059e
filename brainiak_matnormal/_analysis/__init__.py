"""The commands' analyses: options and data in, a result out. They open no file and draw nothing."""

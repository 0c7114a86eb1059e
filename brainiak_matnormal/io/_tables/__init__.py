"""Text files, tables and MATLAB's variables, however they were saved."""

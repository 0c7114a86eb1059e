"""What each subcommand of `cli` does. Each has ``run(arguments)``."""

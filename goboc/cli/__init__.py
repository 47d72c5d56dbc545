"""The command line: flags, commands and the console. Nothing else prints or spells a flag."""

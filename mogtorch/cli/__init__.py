"""The `mogtorch` command. Nothing here imports torch until there is work to do."""

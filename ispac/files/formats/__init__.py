"""One reader for each file format. Each lists a file's variables, and loads none that it need not."""

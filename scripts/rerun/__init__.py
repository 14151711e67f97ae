"""The book as notebooks to run: `readable` rewrites its pages, and `bundle` adds all that they need."""

"""Let nbval test figures: `digest` turns one into a few lines of text, and `agreement` compares two."""

from pathlib import Path

#: For a notebook's kernel. A progress bar would show only when a run happens to be slow.
KERNEL_ENVIRONMENT = {"PYTHONSTARTUP": str(Path(__file__).with_name("startup.py")), "TQDM_DISABLE": "1"}

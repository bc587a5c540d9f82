"""The results folder: where work is kept, who may write to it, and how files are put into it."""

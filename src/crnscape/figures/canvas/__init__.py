"""What all figures share: the style, the page, the axes and the files."""

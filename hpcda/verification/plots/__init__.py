"""What is drawn, apart from how: the page and the printed figures render the same charts."""

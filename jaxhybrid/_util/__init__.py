"""Small tools that every layer uses: vector algebra, pytrees, and checks of arguments."""

"""The layouts in which instruments and other programs keep scans."""

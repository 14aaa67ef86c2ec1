"""Events that are seen only at scheduled scans."""

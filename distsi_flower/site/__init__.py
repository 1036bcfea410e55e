"""This package decides what leaves a hospital. README.md, beside it, is the auditor's guide."""

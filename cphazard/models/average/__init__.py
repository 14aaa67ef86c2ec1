"""Several fitted models as one."""

"""Low-rank factorizations of kernel matrices from geometric samples."""

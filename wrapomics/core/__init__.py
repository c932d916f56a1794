"""The statistics, one file a method. Import them from ``wrapomics``; these modules are private."""

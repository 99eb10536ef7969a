"""What a sweep needs to run anywhere: jobs, workers, clusters and resuming."""

"""Where a flow computes: the Prefect server, the workers, job queues and batches."""

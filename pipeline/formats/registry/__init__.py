"""Schema Registry records. Each becomes the JSON that it stands for, which the JSON reader then checks."""

"""Private. Connections to Kafka: signing in, asking, reading and writing."""

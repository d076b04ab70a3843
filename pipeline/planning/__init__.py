"""Private. The sample, the forecast and the linear program that turn traffic into prices. No Kafka."""

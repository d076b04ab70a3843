// Ask for decisions with Kafka's Java client, as an ad server would, and print the answers.

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.UUID;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeUnit;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.errors.WakeupException;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;

public class WithJavaClient implements AutoCloseable {
    static final String BROKER = System.getenv().getOrDefault("DUALPACE_BROKER", "127.0.0.1:9092");
    static final String PREFIX = System.getenv().getOrDefault("DUALPACE_PREFIX", "dualpace");
    static final ObjectMapper JSON = new ObjectMapper();

    record Bid(String campaign, long value_micros, long cost_micros) {}

    private final KafkaProducer<String, String> producer;
    private final KafkaConsumer<String, String> consumer;
    private final TopicPartition replies;
    private final Map<String, CompletableFuture<String>> waiting = new ConcurrentHashMap<>();
    private final Thread reader = new Thread(this::readAnswers);

    /** Give each ad server its own number, so that it reads only its own answers. */
    WithJavaClient(int serverNumber) {
        consumer = new KafkaConsumer<>(
                Map.of("bootstrap.servers", BROKER, "allow.auto.create.topics", false),
                new StringDeserializer(), new StringDeserializer());
        String allocations = PREFIX + ".allocations";
        int partitions = consumer.partitionsFor(allocations, Duration.ofSeconds(10)).size();
        if (partitions == 0) {
            throw new IllegalStateException("There is no topic " + allocations + ". Are the campaigns applied?");
        }
        replies = new TopicPartition(allocations, serverNumber % partitions);
        consumer.assign(List.of(replies));
        consumer.seekToEnd(List.of(replies));
        // Seeking is lazy. Fix where reading starts before publishing, or a quick answer could be missed.
        consumer.position(replies);

        // In an outage, send() would otherwise block for a minute.
        producer = new KafkaProducer<>(
                Map.of("bootstrap.servers", BROKER, "linger.ms", 0, "max.block.ms", 1000),
                new StringSerializer(), new StringSerializer());
        reader.start();
    }

    /** The answer, or one with the reason no_answer once the time is up. */
    JsonNode decide(String user, List<Bid> bids, Duration timeout) throws Exception {
        String id = UUID.randomUUID().toString();
        ObjectNode impression = JSON.createObjectNode().put("id", id).put("user", user);
        impression.set("bids", JSON.valueToTree(bids));
        impression.put("reply_partition", replies.partition());
        // If no worker has admitted it by half of the time, it is answered "expired" and costs nothing.
        impression.put("answer_by", System.currentTimeMillis() + timeout.toMillis() / 2);

        String fallback = JSON.createObjectNode()
                .put("id", id).put("user", user).putNull("campaign").put("reason", "no_answer").toString();
        var answer = new CompletableFuture<String>()
                .completeOnTimeout(fallback, timeout.toMillis(), TimeUnit.MILLISECONDS);
        waiting.put(id, answer);
        try {
            producer.send(new ProducerRecord<>(PREFIX + ".impressions", impression.toString()));
            return JSON.readTree(answer.get());
        } finally {
            waiting.remove(id);
        }
    }

    private void readAnswers() {
        try (consumer) {
            while (true) {
                for (var record : consumer.poll(Duration.ofSeconds(1))) {
                    // After a fault an answer may come twice, always the same. The second finds nobody waiting.
                    var answer = record.key() == null ? null : waiting.get(record.key());
                    if (answer != null) {
                        answer.complete(record.value());
                    }
                }
            }
        } catch (WakeupException closing) {
            // close() has been called.
        }
    }

    @Override
    public void close() throws InterruptedException {
        producer.close(Duration.ofSeconds(1));
        consumer.wakeup();
        reader.join();
    }

    public static void main(String[] arguments) throws Exception {
        Duration timeout = Duration.ofSeconds(20); // A real ad server allows a fraction of a second.
        try (var client = new WithJavaClient(1)) {
            var first = List.of(new Bid("shoes", 2100, 2100), new Bid("hats", 1500, 900));
            var second = List.of(new Bid("shoes", 700, 700), new Bid("hats", 1800, 900));
            System.out.println(client.decide("u-7", first, timeout));
            System.out.println(client.decide("u-8", second, timeout));
        }
    }
}

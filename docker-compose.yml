# docker compose up --build --wait, then http://127.0.0.1:3000. See docs/deploying.md.
name: dualpace

x-service: &service
  restart: unless-stopped
  logging:
    driver: local  # the default driver never rotates its files

x-dualpace: &dualpace
  <<: *service
  build:
    context: .
    dockerfile: deploy/Dockerfile
  init: true  # reaps CBC if the solver dies before it
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    DUALPACE_BROKER: kafka:19092
  depends_on:
    kafka: {condition: service_healthy}

x-worker: &worker
  <<: *dualpace
  command: [worker]
  stop_grace_period: 15s
  healthcheck:
    # The image has neither curl nor wget. http.client, unlike urllib, ignores a proxy in the environment.
    test:
      - CMD
      - python
      - -c
      - |
        import http.client, os, sys
        worker = http.client.HTTPConnection("127.0.0.1", int(os.environ["DUALPACE_METRICS_PORT"]))
        worker.request("GET", "/readyz")
        sys.exit(worker.getresponse().status != 200)
    interval: 5s
    timeout: 5s
    retries: 6
    start_period: 3m

services:
  kafka:
    <<: *service
    image: apache/kafka:4.3.2
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    stop_grace_period: 30s
    environment:
      CLUSTER_ID: ZHVhbHBhY2UtY29tcG9zZQ
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # A client goes on to the address that its listener advertises, so containers and the host need one each.
      KAFKA_LISTENERS: CONTAINERS://:19092,HOST://:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: CONTAINERS://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTAINERS:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "1"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-cluster.sh, cluster-id, --bootstrap-server, "kafka:19092"]
      interval: 15s
      timeout: 15s
      retries: 4
      start_period: 1m

  worker-1:
    <<: *worker
    ports: ["127.0.0.1:9464:9464"]

  worker-2:
    <<: *worker
    ports: ["127.0.0.1:9465:9464"]

  traffic:
    <<: *dualpace
    # It ends with its campaigns' six-hour flights, so that a forgotten stack does not fill the disk.
    command: [traffic, --rate, "100", --seconds, "21600"]
    restart: on-failure
    depends_on:
      worker-1: {condition: service_healthy}
      worker-2: {condition: service_healthy}

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro,z
      - prometheus:/prometheus
    healthcheck:
      test: [CMD, wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      timeout: 5s
      retries: 6
      start_period: 1m

  grafana:
    <<: *service
    image: grafana/grafana:12.3.1
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro,z
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro,z
      - ./deploy/grafana/dashboards:/etc/dualpace/dashboards:ro,z
      - grafana:/var/lib/grafana
    environment:
      # There is no account, and so no password. Whoever reaches the port may look, and change nothing.
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dualpace/dashboards/pacing.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      test: [CMD, wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      timeout: 5s
      retries: 6
      start_period: 2m

volumes:
  kafka:
  prometheus:
  grafana:

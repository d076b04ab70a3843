#!/bin/sh
# Publish an impression with kcat, and print its answer.
set -eu

broker=${DUALPACE_BROKER:-127.0.0.1:9092}
prefix=${DUALPACE_PREFIX:-dualpace}
id="kcat-$(date +%s)-$$"

kcat -b "$broker" -t "$prefix.impressions" -P <<END
{"id": "$id", "user": "u-7", "bids": [{"campaign": "shoes", "value_micros": 2100, "cost_micros": 1800}]}
END

# Look among each partition's last 10,000 answers, until it is there.
for _ in $(seq 60); do
    kcat -b "$broker" -t "$prefix.allocations" -C -o -10000 -e -q | grep -m 1 -F "\"$id\"" && exit
    sleep 1
done
echo "No answer in a minute. Is a worker running?" >&2
exit 1

# Each worker's own counters are summed. For the planner's totals over all shards the rules take the max,
# because for a moment after the planner moves, Prometheus may hold both workers' copies.
groups:
  - name: dualpace-recording
    rules:
      - record: job:dualpace_impressions:rate5m
        expr: sum by (job) (rate(dualpace_impressions_total[5m]))

      - record: job:dualpace_rejects:rate5m
        expr: sum by (job) (rate(dualpace_rejects_total[5m]))

      - record: job:dualpace_lag_records:sum
        expr: sum by (job) (max by (job, topic, partition) (dualpace_lag_records))

      # With every worker down, none exports the number of shards, so the last known number is used.
      - record: job:dualpace_shards_unowned:count
        expr: |
          (max by (job) (dualpace_shards) or max by (job) (last_over_time(dualpace_shards[1d])))
          - (
            count by (job) (max by (job, shard) (dualpace_shard_owned))
            or 0 * max by (job) (last_over_time(dualpace_shards[1d]))
          )

      - record: job:dualpace_ledger_spend_micros:max
        expr: max by (job) (dualpace_ledger_spend_micros)

      - record: job:dualpace_ledger_over_budget_micros:max
        expr: max by (job) (dualpace_ledger_over_budget_micros)

      # Evenly paced campaigns in flight. In the first twentieth of a budget, ratios and forecasts are noise.
      - record: job_campaign:dualpace_campaign_pacing_ratio:paced
        expr: |
          max by (job, campaign) (
            dualpace_campaign_pacing_ratio
            and ignoring (state) dualpace_campaign_state{state=~"on_pace|ahead|behind"}
            and dualpace_campaign_planned_spend_micros >= 0.05 * dualpace_campaign_budget_micros
          )

      - record: job_campaign:dualpace_campaign_shortfall:ratio
        expr: |
          max by (job, campaign) (
            dualpace_campaign_shortfall_micros / (dualpace_campaign_budget_micros > 0)
            and ignoring (state) dualpace_campaign_state{state=~"on_pace|ahead|behind|asap"}
            and dualpace_campaign_planned_spend_micros >= 0.05 * dualpace_campaign_budget_micros
          )

      # A goal is judged before it starts too, and while it is paused.
      - record: job_campaign:dualpace_campaign_goal_shortfall:ratio
        expr: |
          max by (job, campaign) (
            dualpace_campaign_shortfall_impressions / (dualpace_campaign_goal_impressions > 0)
            unless ignoring (state) dualpace_campaign_state{state="ended"}
          )

      # These two are the growth in the last hour, whichever workers exported it. Neither total ever falls.
      - record: job_campaign:dualpace_campaign_late_micros:delta1h
        expr: |
          max by (job, campaign) (max_over_time(dualpace_campaign_late_micros[1h]))
          - min by (job, campaign) (min_over_time(dualpace_campaign_late_micros[1h]))
          > 0

      - record: job_campaign:dualpace_campaign_spend_micros:delta1h
        expr: |
          max by (job, campaign) (max_over_time(dualpace_campaign_spend_micros[1h]))
          - min by (job, campaign) (min_over_time(dualpace_campaign_spend_micros[1h]))

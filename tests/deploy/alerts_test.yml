# For `promtool test rules`. Each value is one minute.
rule_files:
  - ../../deploy/prometheus/recording.yml
  - ../../deploy/prometheus/alerts.yml
evaluation_interval: 1m
group_eval_order: [dualpace-recording, dualpace-alerts]

tests:
  - name: all is well, through a move of the planner in which both workers are seen
    interval: 1m
    input_series:
      - {series: 'dualpace_shards{job="d", instance="a"}', values: 2x20 stale}
      - {series: 'dualpace_shards{job="d", instance="b"}', values: 2x60}
      - {series: 'dualpace_shard_owned{job="d", instance="a", shard="0"}', values: 1x20 stale}
      - {series: 'dualpace_shard_owned{job="d", instance="b", shard="0"}', values: _x20 1x40}
      - {series: 'dualpace_shard_owned{job="d", instance="b", shard="1"}', values: 1x60}
      - {series: 'dualpace_ledger_spend_micros{job="d", instance="a"}', values: 0+10x20 stale}
      - {series: 'dualpace_ledger_spend_micros{job="d", instance="b"}', values: _x20 200+10x40}
      - {series: 'dualpace_ledger_over_budget_micros{job="d", instance="b"}', values: _x20 0x40}
      - {series: 'dualpace_impressions_total{job="d", instance="b"}', values: 0+6000x60}
      - {series: 'dualpace_rejects_total{job="d", instance="b"}', values: 0+6x60}
      - {series: 'dualpace_lag_records{job="d", instance="b", topic="log", partition="0"}', values: 0+5x60}
      - {series: 'dualpace_prices_age_seconds{job="d", instance="a"}', values: 30x20 stale}
      - {series: 'dualpace_prices_age_seconds{job="d", instance="b"}', values: _x22 30x38}
      - {series: 'dualpace_campaign_state{job="d", campaign="c", state="on_pace"}', values: 1x60}
      - {series: 'dualpace_campaign_pacing_ratio{job="d", campaign="c"}', values: 1.05x60}
      - {series: 'dualpace_campaign_budget_micros{job="d", campaign="c"}', values: 1000x60}
      - {series: 'dualpace_campaign_planned_spend_micros{job="d", campaign="c"}', values: 500x60}
      - {series: 'dualpace_campaign_shortfall_micros{job="d", campaign="c"}', values: 20x60}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[1h])
        eval_time: 60m
        exp_samples: []
      - expr: job:dualpace_ledger_spend_micros:max
        eval_time: 20m
        exp_samples: [{labels: 'job:dualpace_ledger_spend_micros:max{job="d"}', value: 200}]
      - expr: job:dualpace_shards_unowned:count
        eval_time: 20m
        exp_samples: [{labels: 'job:dualpace_shards_unowned:count{job="d"}', value: 0}]

  - name: one micro over a budget
    interval: 1m
    input_series:
      - {series: 'dualpace_ledger_over_budget_micros{job="d", instance="a"}', values: 0x4 1x4}
    alert_rule_test:
      - {alertname: DualpaceOverspend, eval_time: 4m, exp_alerts: []}
      - alertname: DualpaceOverspend
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: d, severity: critical}
            exp_annotations:
              summary: Spend is 0.000001 above budgets.
              runbook_url: docs/alerts.md#dualpaceoverspend

  - name: campaigns off pace, though the planner is away for a minute, but not asap, paused or new ones
    interval: 1m
    input_series:
      - {series: 'dualpace_campaign_state{job="d", campaign="slow", state="behind"}', values: 1x15 stale 1x30}
      - {series: 'dualpace_campaign_pacing_ratio{job="d", campaign="slow"}', values: 0.5x45}
      - {series: 'dualpace_campaign_budget_micros{job="d", campaign="slow"}', values: 1000x45}
      - {series: 'dualpace_campaign_planned_spend_micros{job="d", campaign="slow"}', values: 400x45}
      - {series: 'dualpace_campaign_shortfall_micros{job="d", campaign="slow"}', values: 500x45}
      - {series: 'dualpace_campaign_state{job="d", campaign="fast", state="ahead"}', values: 1x45}
      - {series: 'dualpace_campaign_pacing_ratio{job="d", campaign="fast"}', values: 1.5x45}
      - {series: 'dualpace_campaign_budget_micros{job="d", campaign="fast"}', values: 1000x45}
      - {series: 'dualpace_campaign_planned_spend_micros{job="d", campaign="fast"}', values: 400x45}
      - {series: 'dualpace_campaign_shortfall_micros{job="d", campaign="fast"}', values: 0x45}
      - {series: 'dualpace_campaign_state{job="d", campaign="asap", state="asap"}', values: 1x45}
      - {series: 'dualpace_campaign_pacing_ratio{job="d", campaign="asap"}', values: 2x45}
      - {series: 'dualpace_campaign_budget_micros{job="d", campaign="asap"}', values: 1000x45}
      - {series: 'dualpace_campaign_planned_spend_micros{job="d", campaign="asap"}', values: 400x45}
      - {series: 'dualpace_campaign_state{job="d", campaign="paused", state="paused"}', values: 1x45}
      - {series: 'dualpace_campaign_pacing_ratio{job="d", campaign="paused"}', values: 0x45}
      - {series: 'dualpace_campaign_budget_micros{job="d", campaign="paused"}', values: 1000x45}
      - {series: 'dualpace_campaign_planned_spend_micros{job="d", campaign="paused"}', values: 400x45}
      - {series: 'dualpace_campaign_shortfall_micros{job="d", campaign="paused"}', values: 1000x45}
      - {series: 'dualpace_campaign_state{job="d", campaign="new", state="behind"}', values: 1x45}
      - {series: 'dualpace_campaign_pacing_ratio{job="d", campaign="new"}', values: 0.1x45}
      - {series: 'dualpace_campaign_budget_micros{job="d", campaign="new"}', values: 1000x45}
      - {series: 'dualpace_campaign_planned_spend_micros{job="d", campaign="new"}', values: 10x45}
      - {series: 'dualpace_campaign_shortfall_micros{job="d", campaign="new"}', values: 900x45}
    alert_rule_test:
      - {alertname: DualpaceCampaignOffPace, eval_time: 29m, exp_alerts: []}
      - {alertname: DualpaceShortfallComing, eval_time: 29m, exp_alerts: []}
      - alertname: DualpaceCampaignOffPace
        eval_time: 31m
        exp_alerts:
          - exp_labels: {job: d, campaign: slow, severity: warning}
            exp_annotations:
              summary: Campaign slow is at 50% of its planned spend.
              runbook_url: docs/alerts.md#dualpacecampaignoffpace
          - exp_labels: {job: d, campaign: fast, severity: warning}
            exp_annotations:
              summary: Campaign fast is at 150% of its planned spend.
              runbook_url: docs/alerts.md#dualpacecampaignoffpace
      - alertname: DualpaceShortfallComing
        eval_time: 31m
        exp_alerts:
          - exp_labels: {job: d, campaign: slow, severity: warning}
            exp_annotations:
              summary: Campaign slow is forecast to leave 50% of its budget.
              runbook_url: docs/alerts.md#dualpaceshortfallcoming

  - name: prices that are old or were never made, but not where traffic has stopped or is replayed slowly
    interval: 1m
    input_series:
      - {series: 'dualpace_impressions_total{job="old"}', values: 0+6000x45}
      - {series: 'dualpace_prices_age_seconds{job="old"}', values: 0+60x45}
      - {series: 'dualpace_prices_stream_age_seconds{job="old"}', values: 0+60x45}
      - {series: 'dualpace_impressions_total{job="never"}', values: 0+6000x45}
      - {series: 'dualpace_campaigns{job="old", state="ended"}', values: 5x45}
      - {series: 'dualpace_campaigns{job="old", state="behind"}', values: 1x45}
      - {series: 'dualpace_impressions_total{job="over"}', values: 0+6000x45}
      - {series: 'dualpace_campaigns{job="over", state="ended"}', values: 5x45}
      - {series: 'dualpace_campaigns{job="over", state="behind"}', values: 0x45}
      - {series: 'dualpace_impressions_total{job="idle"}', values: 6000x45}
      - {series: 'dualpace_prices_age_seconds{job="idle"}', values: 0+60x45}
      - {series: 'dualpace_impressions_total{job="slow"}', values: 0+6000x45}
      - {series: 'dualpace_prices_age_seconds{job="slow"}', values: 0+60x45}
      - {series: 'dualpace_prices_stream_age_seconds{job="slow"}', values: 0+6x45}
    alert_rule_test:
      - {alertname: DualpacePricesStale, eval_time: 9m, exp_alerts: []}
      - alertname: DualpacePricesStale
        eval_time: 41m
        exp_alerts:
          - exp_labels: {job: old, severity: warning}
            exp_annotations: &stale
              summary: Traffic is flowing, and there is no plan from the last 30 minutes.
              runbook_url: docs/alerts.md#dualpacepricesstale
          - exp_labels: {job: never, severity: warning}
            exp_annotations: *stale

  - name: lag that grows, counted once if two workers show it, but not a backlog that shrinks
    interval: 1m
    input_series:
      - {series: 'dualpace_lag_records{job="d", instance="a", topic="log", partition="0"}', values: 0+1000x10}
      - {series: 'dualpace_lag_records{job="d", instance="b", topic="log", partition="0"}', values: 0+1000x10}
      - {series: 'dualpace_lag_records{job="e", instance="c", topic="log", partition="0"}', values: 90000-1000x10}
    alert_rule_test:
      - {alertname: DualpaceLagGrowing, eval_time: 5m, exp_alerts: []}
      - alertname: DualpaceLagGrowing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: d, severity: critical}
            exp_annotations:
              summary: Workers are 10k records behind, and losing ground.
              runbook_url: docs/alerts.md#dualpacelaggrowing

  - name: every input rejected, but not no inputs at all
    interval: 1m
    input_series:
      - {series: 'dualpace_rejects_total{job="d", reason="malformed"}', values: 0+600x15}
      - {series: 'dualpace_impressions_total{job="d"}', values: 0x15}
      - {series: 'dualpace_rejects_total{job="idle", reason="malformed"}', values: 0x15}
      - {series: 'dualpace_impressions_total{job="idle"}', values: 0x15}
    alert_rule_test:
      - {alertname: DualpaceManyRejects, eval_time: 9m, exp_alerts: []}
      - alertname: DualpaceManyRejects
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: d, severity: warning}
            exp_annotations:
              summary: Rejects are 100% of inputs.
              runbook_url: docs/alerts.md#dualpacemanyrejects

  - name: a shard that nobody owns while two claim another, and a job whose workers are all down
    interval: 1m
    input_series:
      - {series: 'dualpace_shards{job="d", instance="a"}', values: 2x20}
      - {series: 'dualpace_shard_owned{job="d", instance="a", shard="0"}', values: 1x20}
      - {series: 'dualpace_shard_owned{job="d", instance="b", shard="0"}', values: 1x20}
      - {series: 'dualpace_shard_owned{job="d", instance="b", shard="1"}', values: 1x4 stale}
      - {series: 'dualpace_shards{job="down", instance="c"}', values: 1x4 stale}
      - {series: 'dualpace_shard_owned{job="down", instance="c", shard="0"}', values: 1x4 stale}
    alert_rule_test:
      - {alertname: DualpaceShardUnowned, eval_time: 6m, exp_alerts: []}
      - alertname: DualpaceShardUnowned
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: d, severity: critical}
            exp_annotations: &unowned
              summary: A shard has no worker, so its impressions get no answers.
              runbook_url: docs/alerts.md#dualpaceshardunowned
          - exp_labels: {job: down, severity: critical}
            exp_annotations: *unowned

  - name: no worker has ever been scraped
    interval: 1m
    input_series: []
    alert_rule_test:
      - alertname: DualpaceShardUnowned
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: *unowned

  - name: a shard that stays failed, beside one that gets past its entry
    interval: 1m
    input_series:
      - {series: 'dualpace_shard_failed_offset{job="d", instance="a", shard="0"}', values: 12345678x9}
      - {series: 'dualpace_shard_failed_offset{job="d", instance="a", shard="1"}', values: 7 stale}
    alert_rule_test:
      - {alertname: DualpaceShardFailed, eval_time: 1m, exp_alerts: []}
      - alertname: DualpaceShardFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: d, shard: "0", severity: critical}
            exp_annotations:
              summary: Shard 0 cannot apply offset 12345678 of its log.
              runbook_url: docs/alerts.md#dualpaceshardfailed

  - name: a stream two hours ahead, one that is only silent, and one with a few wrong times
    interval: 1m
    input_series:
      - {series: 'dualpace_stream_time_skew_seconds{job="fast"}', values: 7200x30}
      - {series: 'dualpace_impressions_total{job="fast"}', values: 0+6000x30}
      - {series: 'dualpace_rejects_total{job="fast"}', values: 0x30}
      - {series: 'dualpace_off_time_impressions_total{job="fast", side="ahead"}', values: 0+6x30}
      - {series: 'dualpace_stream_time_skew_seconds{job="silent"}', values: -7200x30}
      - {series: 'dualpace_impressions_total{job="silent"}', values: 9x30}
      - {series: 'dualpace_rejects_total{job="silent"}', values: 0x30}
      - {series: 'dualpace_stream_time_skew_seconds{job="mixed"}', values: -2x30}
      - {series: 'dualpace_impressions_total{job="mixed"}', values: 0+6000x30}
      - {series: 'dualpace_rejects_total{job="mixed"}', values: 0x30}
      - {series: 'dualpace_off_time_impressions_total{job="mixed", side="ahead"}', values: 0+120x30}
    alert_rule_test:
      - {alertname: DualpaceStreamTimeAdrift, eval_time: 9m, exp_alerts: []}
      - alertname: DualpaceStreamTimeAdrift
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: fast, severity: warning}
            exp_annotations:
              summary: The stream's time is 2h 0m 0s from the wall clock.
              runbook_url: docs/alerts.md#dualpacestreamtimeadrift
      - {alertname: DualpaceWrongTimes, eval_time: 9m, exp_alerts: []}
      - alertname: DualpaceWrongTimes
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: mixed, severity: warning}
            exp_annotations:
              summary: Times are far from the stream's in 2% of inputs.
              runbook_url: docs/alerts.md#dualpacewrongtimes

  - name: a worker that stays down, one that restarts, and a target that is no worker
    interval: 1m
    input_series:
      - {series: 'up{job="d", instance="a"}', values: 1 0x9}
      - {series: 'up{job="d", instance="b"}', values: 1 0 1x8}
      - {series: 'dualpace_build_info{job="d", instance="a"}', values: 1 stale}
      - {series: 'up{job="other", instance="c"}', values: 0x10}
    alert_rule_test:
      - {alertname: DualpaceWorkerDown, eval_time: 2m, exp_alerts: []}
      - alertname: DualpaceWorkerDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: d, instance: a, severity: warning}
            exp_annotations:
              summary: The worker at a cannot be scraped.
              runbook_url: docs/alerts.md#dualpaceworkerdown

  - name: inputs that nobody reads, beside those that wait their turn in a backlog
    interval: 1m
    input_series:
      - {series: 'dualpace_unread_seconds{job="dead", topic="impressions", partition="0"}', values: 0+60x9}
      - {series: 'dualpace_unread_seconds{job="busy", topic="impressions", partition="0"}', values: 0+60x9}
      - {series: 'dualpace_catching_up{job="busy", state="admitting"}', values: 1x9}
    alert_rule_test:
      - {alertname: DualpaceInputsUnread, eval_time: 1m, exp_alerts: []}
      - alertname: DualpaceInputsUnread
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: dead, topic: impressions, severity: critical}
            exp_annotations:
              summary: Records of impressions are waiting, and no worker takes them.
              runbook_url: docs/alerts.md#dualpaceinputsunread

  - name: inputs found lost before the first scrape, and a worker that has lost none
    interval: 1m
    input_series:
      - {series: 'dualpace_lost_inputs_total{job="d"}', values: 4000x70}
      - {series: 'dualpace_lost_inputs_timestamp_seconds{job="d"}', values: 1x70}
      - {series: 'dualpace_lost_inputs_total{job="well"}', values: 0x70}
      - {series: 'dualpace_lost_inputs_timestamp_seconds{job="well"}', values: 0x70}
    alert_rule_test:
      - alertname: DualpaceInputsLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: d, severity: critical}
            exp_annotations:
              summary: Kafka removed 4000 records that no worker had read.
              runbook_url: docs/alerts.md#dualpaceinputslost
      - {alertname: DualpaceInputsLost, eval_time: 65m, exp_alerts: []}

  - name: a long outage of Kafka, and a short one
    interval: 30s
    input_series:
      - {series: 'dualpace_inputs_unreachable{job="long"}', values: 0 1x9}
      - {series: 'dualpace_inputs_unreachable{job="short"}', values: 0 1 0x8}
    alert_rule_test:
      - {alertname: DualpaceInputsUnreachable, eval_time: 1m, exp_alerts: []}
      - alertname: DualpaceInputsUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: long, severity: critical}
            exp_annotations:
              summary: Workers cannot reach some of their input partitions.
              runbook_url: docs/alerts.md#dualpaceinputsunreachable

  - name: a sign-in that stays refused, one that a rotation soon mends, and one that is accepted
    interval: 30s
    input_series:
      - {series: 'dualpace_sign_in_refused{job="d", instance="a"}', values: 0 1x9 0x4}
      - {series: 'dualpace_sign_in_refused{job="d", instance="b"}', values: 0 0 1 1 0x10}
      - {series: 'dualpace_sign_in_refused{job="d", instance="c"}', values: 0x14}
    alert_rule_test:
      - {alertname: DualpaceSignInRefused, eval_time: 1m, exp_alerts: []}
      - alertname: DualpaceSignInRefused
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: d, instance: a, severity: critical}
            exp_annotations:
              summary: The worker at a cannot sign in to Kafka.
              runbook_url: docs/alerts.md#dualpacesigninrefused
      - {alertname: DualpaceSignInRefused, eval_time: 6m, exp_alerts: []}

  - name: goals that will be missed, in flight or not yet, but not one that is nearly met, recovers or is over
    interval: 1m
    input_series:
      - {series: 'dualpace_campaign_goal_impressions{job="d", campaign="short"}', values: 1000x40}
      - {series: 'dualpace_campaign_shortfall_impressions{job="d", campaign="short"}', values: 200x40}
      - {series: 'dualpace_campaign_state{job="d", campaign="short", state="on_pace"}', values: 1x40}
      - {series: 'dualpace_campaign_goal_impressions{job="d", campaign="booked"}', values: 1000x40}
      - {series: 'dualpace_campaign_shortfall_impressions{job="d", campaign="booked"}', values: 500x40}
      - {series: 'dualpace_campaign_state{job="d", campaign="booked", state="scheduled"}', values: 1x40}
      - {series: 'dualpace_campaign_goal_impressions{job="d", campaign="near"}', values: 1000x40}
      - {series: 'dualpace_campaign_shortfall_impressions{job="d", campaign="near"}', values: 5x40}
      - {series: 'dualpace_campaign_state{job="d", campaign="near", state="behind"}', values: 1x40}
      - {series: 'dualpace_campaign_goal_impressions{job="d", campaign="recovers"}', values: 1000x40}
      - {series: 'dualpace_campaign_shortfall_impressions{job="d", campaign="recovers"}', values: 200x20 0x20}
      - {series: 'dualpace_campaign_state{job="d", campaign="recovers", state="behind"}', values: 1x40}
      - {series: 'dualpace_campaign_goal_impressions{job="d", campaign="over"}', values: 1000x40}
      - {series: 'dualpace_campaign_shortfall_impressions{job="d", campaign="over"}', values: 200x40}
      - {series: 'dualpace_campaign_state{job="d", campaign="over", state="ended"}', values: 1x40}
    alert_rule_test:
      - {alertname: DualpaceGoalAtRisk, eval_time: 29m, exp_alerts: []}
      - alertname: DualpaceGoalAtRisk
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: d, campaign: short, severity: warning}
            exp_annotations:
              summary: Campaign short is forecast to miss 20% of its goal.
              runbook_url: docs/alerts.md#dualpacegoalatrisk
          - exp_labels: {job: d, campaign: booked, severity: warning}
            exp_annotations:
              summary: Campaign booked is forecast to miss 50% of its goal.
              runbook_url: docs/alerts.md#dualpacegoalatrisk

  - name: late money with nothing billed, through a move of the planner, but not a trickle or an old sum
    interval: 1m
    input_series:
      - {series: 'dualpace_campaign_late_micros{job="d", campaign="slow", instance="a"}', values: 0+100x5 stale}
      - {series: 'dualpace_campaign_spend_micros{job="d", campaign="slow", instance="a"}', values: 0x5 stale}
      - {series: 'dualpace_campaign_late_micros{job="d", campaign="slow", instance="b"}', values: _x7 700+100x8 1500x70}
      - {series: 'dualpace_campaign_spend_micros{job="d", campaign="slow", instance="b"}', values: _x7 0x80}
      - {series: 'dualpace_campaign_late_micros{job="d", campaign="trickle"}', values: 0+1x90}
      - {series: 'dualpace_campaign_spend_micros{job="d", campaign="trickle"}', values: 0+100x90}
      - {series: 'dualpace_campaign_late_micros{job="d", campaign="old"}', values: 9000x90}
      - {series: 'dualpace_campaign_spend_micros{job="d", campaign="old"}', values: 0+1x90}
    alert_rule_test:
      - {alertname: DualpaceLateMoney, eval_time: 9m, exp_alerts: []}
      - alertname: DualpaceLateMoney
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: d, campaign: slow, severity: warning}
            exp_annotations:
              summary: Campaign slow cannot bill 100% of what it spent in the last hour.
              runbook_url: docs/alerts.md#dualpacelatemoney
      - {alertname: DualpaceLateMoney, eval_time: 80m, exp_alerts: []}

  - name: a shard near its limit on capped wins, through a move of the planner, but not a peak that a sweep ends
    interval: 1m
    input_series:
      - {series: 'dualpace_capped_wins_ratio{job="d", shard="0", instance="a"}', values: 0.95x5 stale}
      - {series: 'dualpace_capped_wins_ratio{job="d", shard="0", instance="b"}', values: _x7 0.95x10 0.5x10}
      - {series: 'dualpace_capped_wins_ratio{job="d", shard="1"}', values: 0.95x5 0.7x25}
      - {series: 'dualpace_capped_wins_ratio{job="d", shard="2"}', values: 0.89x30}
    alert_rule_test:
      - {alertname: DualpaceCapMemoryFilling, eval_time: 9m, exp_alerts: []}
      - alertname: DualpaceCapMemoryFilling
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: d, shard: "0", severity: warning}
            exp_annotations:
              summary: Shard 0 is at 95% of its limit on capped wins.
              runbook_url: docs/alerts.md#dualpacecapmemoryfilling
      - {alertname: DualpaceCapMemoryFilling, eval_time: 22m, exp_alerts: []}

# Run by `promtool test rules`. Each case has a node or chain that must fire and one that must not.
rule_files: [../alerts.yml]
evaluation_interval: 1m

tests:
  - name: the chain is halted only if every node says so
    interval: 1m
    input_series:
      - { series: 'fhs_commit_overdue{chain="stuck", node="a"}', values: 0 1 1 1 0 }
      - { series: 'fhs_commit_overdue{chain="stuck", node="b"}', values: 0 1 1 1 1 }
      - { series: 'fhs_commit_overdue{chain="fine", node="a"}', values: 1x4 }
      - { series: 'fhs_commit_overdue{chain="fine", node="b"}', values: 0x4 }
    alert_rule_test:
      - { alertname: FhsChainHalted, eval_time: 1m }
      - alertname: FhsChainHalted
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, chain: stuck }
            exp_annotations:
              summary: No node of stuck commits, although a commit is due
              runbook: docs/runbook.md#fhschainhalted
      - { alertname: FhsChainHalted, eval_time: 4m }

  - name: a validator needs to reach a quorum, and a follower does not
    interval: 1m
    input_series:
      - { series: 'fhs_reachable_weight{node="a"}', values: 3 3 2 2 }
      - { series: 'fhs_quorum_weight{node="a"}', values: 3x3 }
      - { series: 'fhs_own_weight{node="a"}', values: 1x3 }
      - { series: 'fhs_reachable_weight{node="follower"}', values: 1x3 }
      - { series: 'fhs_quorum_weight{node="follower"}', values: 3x3 }
      - { series: 'fhs_own_weight{node="follower"}', values: 0x3 }
    alert_rule_test:
      - { alertname: FhsQuorumLost, eval_time: 1m }
      - alertname: FhsQuorumLost
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, node: a }
            exp_annotations:
              summary: a can reach a weight of only 2, less than a quorum
              runbook: docs/runbook.md#fhsquorumlost

  - name: the margin is measured against the heaviest validator that is still there
    interval: 1m
    # Of a weight of 20 a quorum is 14. First all are there, then `big` (5) is away and the heaviest
    # of the rest weighs 1, then `big` is back and a weight of 2 is away, then the quorum is gone.
    input_series:
      - { series: 'fhs_reachable_weight{node="a"}', values: 20x3 15x3 18x3 13x3 }
      - { series: 'fhs_validator_reachable{node="a", validator="big"}', values: 1x3 0x3 1x7 }
      - { series: 'fhs_validator_reachable{node="a", validator="a"}', values: 1x15 }
      - { series: 'fhs_validator_weight{node="a", validator="big"}', values: 5x15 }
      - { series: 'fhs_validator_weight{node="a", validator="a"}', values: 1x15 }
      - { series: 'fhs_total_weight{node="a"}', values: 20x15 }
      - { series: 'fhs_quorum_weight{node="a"}', values: 14x15 }
      - { series: 'fhs_own_weight{node="a"}', values: 1x15 }
    alert_rule_test:
      - { alertname: FhsQuorumAtRisk, eval_time: 3m }
      - { alertname: FhsQuorumAtRisk, eval_time: 7m }
      - alertname: FhsQuorumAtRisk
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, node: a }
            exp_annotations:
              summary: a is one failure from losing its quorum
              runbook: docs/runbook.md#fhsquorumatrisk
      - { alertname: FhsQuorumAtRisk, eval_time: 15m }

  - name: a few failed views are normal
    interval: 1m
    input_series:
      - { series: 'fhs_views_total{chain="shaky", path="qc"}', values: 0+30x20 }
      - { series: 'fhs_views_total{chain="shaky", path="aggqc"}', values: 0+10x20 }
      - { series: 'fhs_views_total{chain="fine", path="qc"}', values: 0+100x20 }
      - { series: 'fhs_views_total{chain="fine", path="aggqc"}', values: 0+1x20 }
    alert_rule_test:
      - alertname: FhsViewsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, chain: shaky }
            exp_annotations:
              summary: 25% of the views of shaky fail
              runbook: docs/runbook.md#fhsviewsfailing

  - name: a listing is one alert however many nodes see it
    interval: 1m
    input_series:
      - { series: 'fhs_validator_blacklisted{node="a", validator="x", kind="banned"}', values: 0 1x9 }
      - { series: 'fhs_validator_blacklisted{node="b", validator="x", kind="banned"}', values: 0 1x9 }
      - { series: 'fhs_validator_blacklisted{node="a", validator="y", kind="suspended"}', values: 0 1 0x8 }
    alert_rule_test:
      - { alertname: FhsValidatorBanned, eval_time: 0m }
      - alertname: FhsValidatorBanned
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, validator: x }
            exp_annotations:
              summary: x is banned for proven misbehaviour
              runbook: docs/runbook.md#fhsvalidatorbanned
      - alertname: FhsValidatorSuspended
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, validator: "y" }
            exp_annotations:
              summary: y was suspended for missing its turns as primary
              runbook: docs/runbook.md#fhsvalidatorsuspended
      - { alertname: FhsValidatorSuspended, eval_time: 9m }

  - name: a primary is slow if half of the nodes keep finding it so
    interval: 1m
    input_series:
      - { series: 'fhs_validator_slow{node="a", validator="x"}', values: 1x10 }
      - { series: 'fhs_validator_slow{node="b", validator="x"}', values: 1x10 }
      - { series: 'fhs_validator_slow{node="c", validator="x"}', values: 0x10 }
      - { series: 'fhs_validator_slow{node="a", validator="far"}', values: 1x10 }
      - { series: 'fhs_validator_slow{node="b", validator="far"}', values: 0x10 }
      - { series: 'fhs_validator_slow{node="c", validator="far"}', values: 0x10 }
      - { series: 'fhs_validator_slow{node="a", validator="briefly"}', values: 0x7 1 0 0 }
    alert_rule_test:
      - alertname: FhsPrimarySlow
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, validator: x }
            exp_annotations:
              summary: x is much slower as primary than the others
              runbook: docs/runbook.md#fhsprimaryslow

  - name: one node is enough to see a primary leave transactions out
    interval: 1m
    input_series:
      - { series: 'fhs_validator_omitting{node="a", validator="x"}', values: 0 1x5 }
      - { series: 'fhs_validator_omitting{node="b", validator="x"}', values: 0x6 }
      - { series: 'fhs_validator_omitting{node="a", validator="briefly"}', values: 0x4 1 1 }
    alert_rule_test:
      - alertname: FhsPrimaryOmitting
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, validator: x }
            exp_annotations:
              summary: x keeps leaving transactions out of its blocks
              runbook: docs/runbook.md#fhsprimaryomitting

  - name: a quick restart is not an outage
    interval: 1m
    input_series:
      - { series: 'up{job="fhs", node="gone"}', values: 1 0x6 }
      - { series: 'up{job="fhs", node="restarted"}', values: 1 1 0 1x4 }
      - { series: 'up{job="other", node="other"}', values: 0x7 }
      - { series: 'fhs_ready{node="stuck"}', values: 0x7 }
      - { series: 'fhs_ready{node="restarted"}', values: 1x4 0 0 0 }
    alert_rule_test:
      - alertname: FhsNodeDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: fhs, node: gone }
            exp_annotations:
              summary: gone does not answer
              runbook: docs/runbook.md#fhsnodedown
      - alertname: FhsNodeNotReady
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, node: stuck }
            exp_annotations:
              summary: stuck is not ready; its /health says why
              runbook: docs/runbook.md#fhsnodenotready

  - name: a reason that needs the operator is critical, and a warning is not repeated
    interval: 1m
    input_series:
      - { series: 'fhs_health_reason{node="a", code="no_key", level="broken"}', values: 1x6 }
      - { series: 'fhs_health_reason{node="a", code="syncing", level="unready"}', values: 1x6 }
      - { series: 'fhs_health_reason{node="a", code="disk_low", level="warning"}', values: 1x6 }
      - { series: 'fhs_health_reason{node="a", code="log_stuck", level="warning"}', values: 1x6 }
      - { series: 'fhs_health_reason{node="b", code="no_key", level="broken"}', values: 1 0x5 }
    alert_rule_test:
      - alertname: FhsNodeBroken
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, node: a, code: no_key, level: broken }
            exp_annotations:
              summary: "a cannot do its job until its operator acts: no_key"
              runbook: docs/runbook.md#fhsnodebroken
      - alertname: FhsNodeWarning
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, node: a, code: log_stuck, level: warning }
            exp_annotations:
              summary: a works, but warns of log_stuck
              runbook: docs/runbook.md#fhsnodewarning

  - name: a signer that restarts at once is not away
    interval: 1m
    input_series:
      - { series: 'fhs_signer_away{node="a"}', values: 0 1 1 1 }
      - { series: 'fhs_signer_away{node="b"}', values: 0 0 1 0 }
    alert_rule_test:
      - alertname: FhsSignerAway
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, node: a }
            exp_annotations:
              summary: a gets no signatures from its signer
              runbook: docs/runbook.md#fhssigneraway

  - name: a node that catches up at once is not lagging
    interval: 1m
    input_series:
      - { series: 'fhs_sync_lag_blocks{node="slow"}', values: 500+100x3 }
      - { series: 'fhs_sync_lag_blocks{node="quick"}', values: 5000 300 2 0 }
    alert_rule_test:
      - alertname: FhsNodeLagging
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, node: slow }
            exp_annotations:
              summary: slow is 700 blocks behind its peers
              runbook: docs/runbook.md#fhsnodelagging

  - name: one differing result is enough
    interval: 1m
    input_series:
      - { series: 'fhs_objections_total{node="a", reason="result_differs"}', values: 0 0 1x20 }
      - { series: 'fhs_objections_total{node="b", reason="invalid"}', values: 0+1x22 }
    alert_rule_test:
      - alertname: FhsResultDiffers
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, node: a, reason: result_differs }
            exp_annotations:
              summary: a and a primary disagree on the result of executing a block
              runbook: docs/runbook.md#fhsresultdiffers
      - { alertname: FhsResultDiffers, eval_time: 20m }

  - name: a disk warns when it is low or heading for full within a day
    interval: 1m
    # Disks of 100 GiB: 5 GiB free; 50 GiB and losing 0.5 a minute; a steady 50 GiB.
    input_series:
      - { series: 'fhs_disk_free_bytes{node="low"}', values: 5368709120x20 }
      - { series: 'fhs_disk_free_bytes{node="shrinking"}', values: 53687091200-536870912x20 }
      - { series: 'fhs_disk_free_bytes{node="roomy"}', values: 53687091200x20 }
      - { series: 'fhs_disk_size_bytes{node="low"}', values: 107374182400x20 }
      - { series: 'fhs_disk_size_bytes{node="shrinking"}', values: 107374182400x20 }
      - { series: 'fhs_disk_size_bytes{node="roomy"}', values: 107374182400x20 }
    alert_rule_test:
      - alertname: FhsDiskFilling
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, node: low }
            exp_annotations:
              summary: "The disk of low is filling: 5GiB are left"
              runbook: docs/runbook.md#fhsdiskfilling
          - exp_labels: { severity: warning, node: shrinking }
            exp_annotations:
              summary: "The disk of shrinking is filling: 40GiB are left"
              runbook: docs/runbook.md#fhsdiskfilling
      - { alertname: FhsDiskAlmostFull, eval_time: 20m }

  - name: a disk is critical under 2 GiB, or half an hour from full
    interval: 1m
    input_series:
      - { series: 'fhs_disk_free_bytes{node="full"}', values: 1073741824x5 }
      - { series: 'fhs_disk_free_bytes{node="racing"}', values: 53687091200-2147483648x5 }
    alert_rule_test:
      - alertname: FhsDiskAlmostFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, node: full }
            exp_annotations:
              summary: "full is about to run out of disk: 1GiB are left"
              runbook: docs/runbook.md#fhsdiskalmostfull
          - exp_labels: { severity: critical, node: racing }
            exp_annotations:
              summary: "racing is about to run out of disk: 40GiB are left"
              runbook: docs/runbook.md#fhsdiskalmostfull

  - name: a burst may fill the mempool, a backlog may not
    interval: 1m
    input_series:
      - { series: 'fhs_mempool_bytes{node="backlog"}', values: 90x6 }
      - { series: 'fhs_mempool_bytes{node="burst"}', values: 0 100 100 0 0 100 100 }
      - { series: 'fhs_mempool_capacity_bytes{node="backlog"}', values: 100x6 }
      - { series: 'fhs_mempool_capacity_bytes{node="burst"}', values: 100x6 }
    alert_rule_test:
      - alertname: FhsMempoolFilling
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, node: backlog }
            exp_annotations:
              summary: The mempool of backlog is 90% full
              runbook: docs/runbook.md#fhsmempoolfilling

  - name: a burst may take long to drain, but not for minutes on end
    interval: 1m
    input_series:
      - { series: 'fhs_backlog_drain_seconds{node="thin"}', values: 12x3 }
      - { series: 'fhs_backlog_drain_seconds{node="burst"}', values: 0 0 12 12 }
    alert_rule_test:
      - alertname: FhsBacklogSlow
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, node: thin }
            exp_annotations:
              summary: What thin has accepted needs 12s to commit
              runbook: docs/runbook.md#fhsbacklogslow

  - name: lasting overload is reported, and invalid transactions are not
    interval: 1m
    input_series:
      - { series: 'fhs_mempool_refused_total{node="busy", reason="full"}', values: 0+100x12 }
      - { series: 'fhs_mempool_refused_total{node="calm", reason="invalid"}', values: 0+100x12 }
    alert_rule_test:
      - alertname: FhsClientsTurnedAway
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, node: busy, reason: full }
            exp_annotations:
              summary: Clients offer busy more than it can commit
              runbook: docs/runbook.md#fhsclientsturnedaway

  - name: a slow clock counts like a fast one
    interval: 1m
    input_series:
      - { series: 'fhs_clock_skew_seconds{node="slow"}', values: -90x6 }
      - { series: 'fhs_clock_skew_seconds{node="fine"}', values: 0.2x6 }
    alert_rule_test:
      - alertname: FhsClockSkewed
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, node: slow }
            exp_annotations:
              summary: The clock of slow is 1m 30s off the validators'
              runbook: docs/runbook.md#fhsclockskewed

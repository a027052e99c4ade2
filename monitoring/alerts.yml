# Each alert has a section in docs/runbook.md and a test in monitoring/tests/alerts.test.yml.
groups:
  - name: fhs-chain
    rules:
      # The nodes judge what is overdue, since they know the chain's timeouts and whether it is idle.
      - alert: FhsChainHalted
        expr: min by (chain) (fhs_commit_overdue) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No node of {{ $labels.chain }} commits, although a commit is due"
          runbook: docs/runbook.md#fhschainhalted

      - alert: FhsQuorumLost
        expr: fhs_reachable_weight < fhs_quorum_weight and fhs_own_weight > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} can reach a weight of only {{ $value }}, less than a quorum"
          runbook: docs/runbook.md#fhsquorumlost

      # Somebody is away, and losing the heaviest of the rest would end the quorum.
      - alert: FhsQuorumAtRisk
        expr: |
          fhs_reachable_weight - fhs_quorum_weight >= 0
            < max without (validator) (fhs_validator_weight * fhs_validator_reachable)
          and fhs_reachable_weight < fhs_total_weight
          and fhs_own_weight > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} is one failure from losing its quorum"
          runbook: docs/runbook.md#fhsquorumatrisk

      - alert: FhsViewsFailing
        expr: |
          sum by (chain) (rate(fhs_views_total{path="aggqc"}[10m]))
            / sum by (chain) (rate(fhs_views_total[10m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the views of {{ $labels.chain }} fail"
          runbook: docs/runbook.md#fhsviewsfailing

      - alert: FhsValidatorBanned
        expr: max by (chain, validator) (fhs_validator_blacklisted{kind="banned"}) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.validator }} is banned for proven misbehaviour"
          runbook: docs/runbook.md#fhsvalidatorbanned

      # On a busy chain a suspension is over in seconds, so look at a window and not an instant.
      - alert: FhsValidatorSuspended
        expr: max by (chain, validator) (max_over_time(fhs_validator_blacklisted{kind="suspended"}[5m])) == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.validator }} was suspended for missing its turns as primary"
          runbook: docs/runbook.md#fhsvalidatorsuspended

      # Each node judges for itself. One alone may be the one with the slow link, so half must agree.
      - alert: FhsPrimarySlow
        expr: avg by (chain, validator) (avg_over_time(fhs_validator_slow[5m])) >= 0.5
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.validator }} is much slower as primary than the others"
          runbook: docs/runbook.md#fhsprimaryslow

      # Only the node that a transaction came through may know that it was left out, so one is enough.
      - alert: FhsPrimaryOmitting
        expr: max by (chain, validator) (fhs_validator_omitting) == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.validator }} keeps leaving transactions out of its blocks"
          runbook: docs/runbook.md#fhsprimaryomitting

  - name: fhs-node
    rules:
      - alert: FhsNodeDown
        expr: up{job="fhs"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} does not answer"
          runbook: docs/runbook.md#fhsnodedown

      # The node's own verdict: these reasons do not pass by themselves.
      - alert: FhsNodeBroken
        expr: fhs_health_reason{level=~"dead|broken"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} cannot do its job until its operator acts: {{ $labels.code }}"
          runbook: docs/runbook.md#fhsnodebroken

      - alert: FhsSignerAway
        expr: fhs_signer_away == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} gets no signatures from its signer"
          runbook: docs/runbook.md#fhssigneraway

      - alert: FhsNodeNotReady
        expr: fhs_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} is not ready; its /health says why"
          runbook: docs/runbook.md#fhsnodenotready

      # The warnings that are left out have alerts of their own.
      - alert: FhsNodeWarning
        expr: |
          fhs_health_reason{
            level="warning",
            code!~"validators_away|blacklisted|clock_drifting|disk_low|mempool_full"
          } == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} works, but warns of {{ $labels.code }}"
          runbook: docs/runbook.md#fhsnodewarning

      - alert: FhsNodeLagging
        expr: fhs_sync_lag_blocks > 100
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} is {{ $value }} blocks behind its peers"
          runbook: docs/runbook.md#fhsnodelagging

      - alert: FhsResultDiffers
        expr: increase(fhs_objections_total{reason="result_differs"}[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} and a primary disagree on the result of executing a block"
          runbook: docs/runbook.md#fhsresultdiffers

      - alert: FhsDiskFilling
        expr: |
          fhs_disk_free_bytes < 0.1 * fhs_disk_size_bytes
          or fhs_disk_free_bytes and predict_linear(fhs_disk_free_bytes[1h], 24 * 3600) < 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.node }} is filling: {{ $value | humanize1024 }}B are left"
          runbook: docs/runbook.md#fhsdiskfilling

      # A node under full load can fill a disk before the slower warning is due.
      - alert: FhsDiskAlmostFull
        expr: |
          fhs_disk_free_bytes < 2 * 1024 ^ 3
          or fhs_disk_free_bytes and predict_linear(fhs_disk_free_bytes[5m], 1800) < 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} is about to run out of disk: {{ $value | humanize1024 }}B are left"
          runbook: docs/runbook.md#fhsdiskalmostfull

      - alert: FhsMempoolFilling
        expr: fhs_mempool_bytes / fhs_mempool_capacity_bytes > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The mempool of {{ $labels.node }} is {{ $value | humanizePercentage }} full"
          runbook: docs/runbook.md#fhsmempoolfilling

      - alert: FhsBacklogSlow
        expr: fhs_backlog_drain_seconds > 5
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "What {{ $labels.node }} has accepted needs {{ $value | humanizeDuration }} to commit"
          runbook: docs/runbook.md#fhsbacklogslow

      - alert: FhsClientsTurnedAway
        expr: rate(fhs_mempool_refused_total{reason="full"}[2m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Clients offer {{ $labels.node }} more than it can commit"
          runbook: docs/runbook.md#fhsclientsturnedaway

      - alert: FhsClockSkewed
        expr: abs(fhs_clock_skew_seconds) > 2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The clock of {{ $labels.node }} is {{ $value | humanizeDuration }} off the validators'"
          runbook: docs/runbook.md#fhsclockskewed

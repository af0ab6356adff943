# docs/operations.md says what to do for each. The scrape job must be named quorate.

groups:
  - name: quorate
    rules:
      - alert: QuorateDown
        expr: up{job="quorate"} == 0 or quorate_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not serve."

      - alert: QuorateLinkDown
        expr: quorate_link_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} does not reach {{ $labels.peer }}."

      - alert: QuorateNoLeader
        expr: quorate_raft_has_leader == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.server }} knows no leader, so transactions and changes to the catalog fail there."

      - alert: QuorateVoterMissing
        expr: quorate_raft_unreached_voters > 0 and quorate_raft_is_leader == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The leader, {{ $labels.server }}, lacks a voter, and no other server has taken its place."

      - alert: QuorateLeaderChanges
        expr: delta(quorate_raft_term[15m]) > 8
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} sees one election after another."

      - alert: QuorateRequestsFailing
        expr: |
          sum by (job, dc, server, relation) (rate(quorate_requests_total{outcome=~"not_applied|unknown"}[5m]))
          / sum by (job, dc, server, relation) (rate(quorate_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests on {{ $labels.relation }} fail at {{ $labels.server }}."

      - alert: QuorateOverloaded
        expr: |
          sum by (job, dc, server) (rate(quorate_requests_total{outcome="overloaded"}[5m])) > 1
          or sum by (job, dc, server) (rate(quorate_refused_calls_total{reason="connections"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} turns work away."

      - alert: QuorateNodeFailed
        expr: quorate_node_state{state="failed"} == 1 or quorate_ledger_healthy == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A store of {{ $labels.server }} can't be written."

      - alert: QuorateNodeOutOfService
        expr: quorate_node_state{state=~"rebuilding|disabled"} == 1
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }}/{{ $labels.node }} is still {{ $labels.state }}."

      - alert: QuoratePossibleLoss
        expr: quorate_node_possible_loss == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.server }}/{{ $labels.node }} was rebuilt while other copies were lost too."

      - alert: QuorateDiskFilling
        expr: |
          quorate_node_disk_free_bytes < 2^30
          or quorate_node_disk_free_bytes < quorate_node_disk_bytes / 2
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.server }}/{{ $labels.node }} has {{ $value | humanize1024 }}B free."

      - alert: QuorateDiskFull
        expr: quorate_node_state{state="full"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.server }}/{{ $labels.node }} takes no writes."

      - alert: QuorateSlowDisk
        expr: histogram_quantile(0.99, rate(quorate_node_sync_duration_seconds_bucket[5m])) > 0.25
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Syncs at {{ $labels.server }}/{{ $labels.node }} take up to {{ $value | humanizeDuration }}."

      - alert: QuorateClockSkew
        expr: abs(quorate_clock_offset_seconds) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The clocks of {{ $labels.server }} and {{ $labels.peer }} differ by {{ $value | humanizeDuration }}."

      - alert: QuorateClockUntrusted
        expr: quorate_clock_trusted == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.server }} stamps no writes."

      - alert: QuorateHintsDropped
        expr: increase(quorate_hinted_rows_total{outcome="dropped"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} has no room for more hints."

      - alert: QuorateCopiesDiffer
        expr: max by (job, relation) (quorate_agreement_age_seconds) > 3600
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The copies of {{ $labels.relation }} have not agreed for {{ $value | humanizeDuration }}."

      - alert: QuoratePurgeOverdue
        expr: max by (job, relation) (quorate_purge_overdue_seconds) > 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The tombstones of {{ $labels.relation }} are not being purged."

      - alert: QuorateMoveHeldUp
        expr: max by (job) (quorate_moves_held_up) > 0 and max by (job) (quorate_moves_paused) == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Rows that are to move are waiting for a server or a node.

      - alert: QuorateLayoutUnsettled
        expr: max by (job) (quorate_layout_settled) == 0
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: A change of the layout has not ended in a day.

      - alert: QuorateCertificateExpiring
        expr: quorate_certificate_expiry_time_seconds - time() < 14 * 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The certificate of {{ $labels.server }} expires in {{ $value | humanizeDuration }}."

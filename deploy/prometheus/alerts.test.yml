# promtool test rules alerts.test.yml

rule_files: [alerts.yml]

tests:
  - name: failures alert, and clients' own mistakes do not
    interval: 1m
    input_series:
      - series: quorate_requests_total{job="quorate", dc="eu", server="eu-1", relation="users", outcome="ok"}
        values: 0+90x20
      - series: quorate_requests_total{job="quorate", dc="eu", server="eu-1", relation="users", outcome="unknown"}
        values: 0+10x20
      - series: quorate_requests_total{job="quorate", dc="eu", server="eu-1", relation="kv", outcome="bad_input"}
        values: 0+10x20
      - series: quorate_requests_total{job="quorate", dc="eu", server="eu-1", relation="kv", outcome="unknown"}
        values: 0x20
      # A busy server beside it must not hide them.
      - series: quorate_requests_total{job="quorate", dc="eu", server="eu-2", relation="users", outcome="ok"}
        values: 0+9000x20
    alert_rule_test:
      - eval_time: 15m
        alertname: QuorateRequestsFailing
        exp_alerts:
          - exp_labels: { job: quorate, dc: eu, server: eu-1, relation: users, severity: critical }
            exp_annotations: { summary: 10% of the requests on users fail at eu-1. }

  - name: a restart of a peer does not alert, and an outage does
    interval: 1m
    input_series:
      - series: quorate_link_up{dc="eu", server="eu-1", peer="us-2"}
        values: 1 0 1 1 0 0 0 0
    alert_rule_test:
      - eval_time: 2m
        alertname: QuorateLinkDown
      - eval_time: 7m
        alertname: QuorateLinkDown
        exp_alerts:
          - exp_labels: { dc: eu, server: eu-1, peer: us-2, severity: warning }
            exp_annotations: { summary: eu-1 does not reach us-2. }

  - name: a voter that is replaced does not alert, and one that stays away does, at the leader alone
    interval: 1m
    input_series:
      - series: quorate_raft_unreached_voters{dc="eu", server="eu-1"}
        values: 0 1 0 0 0 0 0 1x7 0
      - series: quorate_raft_is_leader{dc="eu", server="eu-1"}
        values: 1x15
      - series: quorate_raft_unreached_voters{dc="eu", server="eu-2"}
        values: 1x15
      - series: quorate_raft_is_leader{dc="eu", server="eu-2"}
        values: 0x15
    alert_rule_test:
      - eval_time: 1m
        alertname: QuorateVoterMissing
      - eval_time: 11m
        alertname: QuorateVoterMissing
      - eval_time: 12m
        alertname: QuorateVoterMissing
        exp_alerts:
          - exp_labels: { dc: eu, server: eu-1, severity: warning }
            exp_annotations:
              summary: The leader, eu-1, lacks a voter, and no other server has taken its place.
      - eval_time: 15m
        alertname: QuorateVoterMissing

  - name: a node is named by its server
    interval: 1m
    input_series:
      - series: quorate_node_state{dc="eu", server="eu-1", node="1", state="full"}
        values: 0x5
      - series: quorate_node_state{dc="eu", server="eu-2", node="1", state="full"}
        values: 1x5
    alert_rule_test:
      - eval_time: 5m
        alertname: QuorateDiskFull
        exp_alerts:
          - exp_labels: { dc: eu, server: eu-2, node: "1", state: full, severity: critical }
            exp_annotations: { summary: eu-2/1 takes no writes. }

  - name: a move that is held up alerts, unless moves are paused
    interval: 1m
    input_series:
      - series: quorate_moves_held_up{dc="eu", server="eu-1"}
        values: 2x40
      - series: quorate_moves_paused{dc="eu", server="eu-1"}
        values: 1x20 0x19
    alert_rule_test:
      - eval_time: 20m
        alertname: QuorateMoveHeldUp
      - eval_time: 37m
        alertname: QuorateMoveHeldUp
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: Rows that are to move are waiting for a server or a node. }

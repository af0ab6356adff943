# promtool test rules alerts.test.yml

rule_files: [alerts.yml]

tests:
  - name: failures alert, and clients' own mistakes do not
    interval: 1m
    input_series:
      - series: quorate_requests_total{job="quorate", dc="eu", relation="users", outcome="ok"}
        values: 0+90x20
      - series: quorate_requests_total{job="quorate", dc="eu", relation="users", outcome="unknown"}
        values: 0+10x20
      - series: quorate_requests_total{job="quorate", dc="eu", relation="kv", outcome="bad_input"}
        values: 0+10x20
      - series: quorate_requests_total{job="quorate", dc="eu", relation="kv", outcome="unknown"}
        values: 0x20
    alert_rule_test:
      - eval_time: 15m
        alertname: QuorateRequestsFailing
        exp_alerts:
          - exp_labels: { job: quorate, dc: eu, relation: users, severity: critical }
            exp_annotations: { summary: 10% of the requests on users fail at eu. }

  - name: a restart of a peer does not alert, and an outage does
    interval: 1m
    input_series:
      - series: quorate_link_up{dc="eu", peer="us"}
        values: 1 0 1 1 0 0 0 0
    alert_rule_test:
      - eval_time: 2m
        alertname: QuorateLinkDown
      - eval_time: 7m
        alertname: QuorateLinkDown
        exp_alerts:
          - exp_labels: { dc: eu, peer: us, severity: warning }
            exp_annotations: { summary: eu does not reach us. }

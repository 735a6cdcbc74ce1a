# For `promtool test rules`: each alert fires for the server "bad", and none for "good".
rule_files: [../../deploy/monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="leasekv",instance="good"}', values: '1x30'}
      - {series: 'leasekv_healthy{instance="good"}', values: '1x30'}
      - {series: 'leasekv_healthy{instance="bad"}', values: '0x30'}
      - {series: 'leasekv_uptime_seconds{instance="good"}', values: '0+60x30'}
      - {series: 'leasekv_uptime_seconds{instance="bad"}', values: '0+60x24 0+60x5'}
      - {series: 'leasekv_gets_total{instance="good",result="hit"}', values: '0+9000x30'}
      - {series: 'leasekv_gets_total{instance="good",result="miss"}', values: '0+1000x30'}
      - {series: 'leasekv_gets_total{instance="bad",result="hit"}', values: '0+1000x30'}
      - {series: 'leasekv_gets_total{instance="bad",result="miss"}', values: '0+9000x30'}
      - {series: 'leasekv_writes_total{instance="good"}', values: '0+1000x30'}
      - {series: 'leasekv_evictions_unread_total{instance="good"}', values: '0+500x30'}  # It has a disk.
      - {series: 'leasekv_writes_total{instance="bad"}', values: '0+1000x30'}
      - {series: 'leasekv_evictions_unread_total{instance="bad"}', values: '0+500x30'}
      - {series: 'leasekv_refused_writes_total{instance="good"}', values: '5x30'}
      - {series: 'leasekv_refused_writes_total{instance="bad"}', values: '0+1x30'}
      - {series: 'leasekv_lease_term_seconds{instance="good"}', values: '600x30'}
      - {series: 'leasekv_lease_term_seconds{instance="bad"}', values: '0.2x30'}
      - {series: 'leasekv_disk_writable{instance="good"}', values: '1x30'}
      - {series: 'leasekv_disk_errors_total{instance="good"}', values: '1x30'}
      - {series: 'leasekv_disk_errors_total{instance="bad"}', values: '0x25 1x5'}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="LeasekvDown",instance="bad"}', value: 1}
          - {labels: '{alertname="LeasekvRestarted",instance="bad"}', value: 1}
          - {labels: '{alertname="LeasekvLowHitRatio",instance="bad"}', value: 1}
          - {labels: '{alertname="LeasekvEvictsUnread",instance="bad"}', value: 1}
          - {labels: '{alertname="LeasekvRefusesWrites",instance="bad"}', value: 1}
          - {labels: '{alertname="LeasekvShortTerm",instance="bad"}', value: 1}
          - {labels: '{alertname="LeasekvDiskFails",instance="bad"}', value: 1}

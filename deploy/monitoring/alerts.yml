# Prometheus alert rules, for a scrape job named leasekv.
groups:
  - name: leasekv
    rules:
      - alert: LeasekvDown
        expr: up{job="leasekv"} == 0 or leasekv_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The server does not answer. Ask its /health, and read its log.
      - alert: LeasekvRestarted
        expr: resets(leasekv_uptime_seconds[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The server restarted, so its cache is cold. Read its log.
      - alert: LeasekvLowHitRatio
        expr: >-
          sum by (instance) (rate(leasekv_gets_total{result="hit"}[5m]))
          / (sum by (instance) (rate(leasekv_gets_total[5m])) > 10) < 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over half of all GETs miss. leasekv-model plan finds the --memory for a hit ratio.
      - alert: LeasekvEvictsUnread
        expr: >-
          rate(leasekv_evictions_unread_total[5m]) > 0.01 * rate(leasekv_writes_total[5m])
          unless leasekv_disk_writable
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Keys are evicted before their first read. Raise --memory, or write fewer of them.
      - alert: LeasekvRefusesWrites
        expr: rate(leasekv_refused_writes_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Values are refused for their size or for room. Send smaller ones, or raise --memory.
      - alert: LeasekvShortTerm
        expr: leasekv_lease_term_seconds < 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Records stay for under a second unless they are read. Raise --memory.
      - alert: LeasekvDiskFails
        expr: leasekv_disk_writable == 0 or increase(leasekv_disk_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The disk is full, failing or damaged. The server's log has the cause.

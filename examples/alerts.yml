# Prometheus rules for a watch that is scraped as the job "shelljax".
groups:
  - name: shelljax
    rules:
      # A row that cannot be scored has no priority, so these look back over a few.
      - alert: MachineCritical
        expr: max_over_time(shelljax_priority[30m]) == 3
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.asset }} is beyond a hard limit, or very far from its baseline."
      - alert: MachineWarning
        expr: max_over_time(shelljax_priority[30m]) == 2
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.asset }} has stayed far from its baseline."
      - alert: MachineEvent
        expr: shelljax_open_events > 0
        for: 30m
        labels:
          severity: advisory
        annotations:
          summary: "{{ $labels.asset }} has had an open event for half an hour."
      - alert: AssetSilent
        expr: shelljax_silent == 1
        annotations:
          summary: "{{ $labels.asset }} sends no rows."
      - alert: ModelStale
        expr: shelljax_stale == 1
        annotations:
          summary: "The model of {{ $labels.asset }} no longer describes it. Answer its events, and refit."
      - alert: WatchDown
        expr: up{job="shelljax"} == 0 or shelljax_broker_connected == 0
        for: 5m
        annotations:
          summary: The watch is not running, or has lost its broker.
      - alert: WatchStuck
        expr: shelljax_loop_age_seconds > 300
        annotations:
          summary: The watch answers scrapes, but has stopped reading its feed.
      # The rows' own times may be local, so this goes by when their messages came.
      - alert: WatchBehind
        expr: shelljax_backlog_seconds > 1800
        for: 10m
        annotations:
          summary: Messages are over half an hour old when they are scored.
      - alert: StateNotSaved
        expr: shelljax_unsaved_seconds > 600
        for: 2m
        annotations:
          summary: Rows are scored, but the state is not being saved.
      - alert: MessagesSkipped
        expr: rate(shelljax_skipped_messages_total{reason!="repeated"}[15m]) > 0.1
        for: 15m
        annotations:
          summary: "Messages keep being skipped as {{ $labels.reason }}."

# Example Prometheus alerts for `mendfs status --prometheus`. See docs/monitoring.md.
groups:
  - name: mendfs
    rules:
      - alert: MendfsSuspended
        expr: mendfs_state{state="suspended"} == 1
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.name }} refuses writes. Reconnect its missing nodes.

      - alert: MendfsDamaged
        expr: mendfs_damaged_files > 0
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.name }} has damaged files, which `mendfs status` lists.

      - alert: MendfsNoRedundancy
        expr: mendfs_tolerates_nodes == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.name }} loses data if one more node fails.

      - alert: MendfsNodeOut
        expr: mendfs_node_state{state=~"missing|failed"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} ({{ $labels.path }}) is {{ $labels.state }}.

      - alert: MendfsDegraded
        expr: mendfs_state{state="degraded"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.name }} lacks redundancy, and no repair is running.

      - alert: MendfsRepairStuck
        expr: mendfs_repair_backlog_bytes > 0 and rate(mendfs_repair_rebuilt_bytes_total[15m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The repair of pool {{ $labels.name }} makes no progress.

      - alert: MendfsNodeErrors
        expr: >-
          increase(mendfs_node_read_errors_total[1h]) + increase(mendfs_node_write_errors_total[1h])
          + increase(mendfs_node_checksum_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} ({{ $labels.path }}) has had errors in the last hour.

      - alert: MendfsNodeSlow
        expr: avg_over_time(mendfs_node_state{state="slow"}[30m]) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} ({{ $labels.path }}) is much slower than the others.

      - alert: MendfsNearlyFull
        expr: mendfs_used_bytes / mendfs_size_bytes > 0.9
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.name }} is {{ $value | humanizePercentage }} full.

      - alert: MendfsCatalogNearlyFull
        expr: mendfs_catalog_used_bytes / mendfs_catalog_limit_bytes > 0.9
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.name }} is running out of room for metadata. Add a node.

      - alert: MendfsScrubOverdue
        expr: time() - mendfs_last_scrub_timestamp_seconds > 45 * 86400
        for: 1d
        labels: {severity: info}
        annotations:
          summary: Pool {{ $labels.name }} has not been scrubbed in 45 days.

      - alert: MendfsNotReporting
        expr: absent(mendfs_state)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No pool reports. It is not mounted, or the job that writes its metrics fails.

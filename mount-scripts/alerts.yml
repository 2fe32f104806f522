# Alerts for rackfs mounts. Name this file under `rule_files` in prometheus.yml.
groups:
  - name: rackfs
    rules:
      - alert: RackfsDataLost
        expr: rackfs_state == 2
        for: 0m
        labels: {severity: critical}
        annotations: {summary: "Files or metadata cannot be read. Run rackfs status."}
      - alert: RackfsNoMargin
        expr: rackfs_tolerates_nodes == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The next lost node may cost data."}
      - alert: RackfsTakesNoWrites
        expr: rackfs_writable == 0 and max_over_time(rackfs_writable[7d]) == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The mount has stopped taking writes."}
      - alert: RackfsGone
        expr: up == 0 and on (job, instance) last_over_time(rackfs_state[7d])
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The mount does not answer."}
      - alert: RackfsNodeOut
        expr: rackfs_node_online == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} is not online."}
      - alert: RackfsDegraded
        expr: rackfs_state == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "Data has had less protection than usual for half an hour."}
      - alert: RackfsNodeSlow
        expr: rackfs_node_slow == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} is far behind its peers."}
      - alert: RackfsNearlyFull
        expr: rackfs_free_bytes < 0.1 * (rackfs_free_bytes + rackfs_live_bytes - rackfs_saved_bytes)
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Less than a tenth of the room is left."}
      - alert: RackfsScrubOverdue
        expr: time() - (rackfs_last_scrub_timestamp_seconds != 0) > 45 * 86400
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "No scrub has reached every node for 45 days."}

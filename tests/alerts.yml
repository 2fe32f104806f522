# For `promtool test rules`. Each alert is quiet while all is well, and fires afterwards.
rule_files: [../mount-scripts/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'rackfs_state', values: '0 2x40'}
    alert_rule_test:
      - {alertname: RackfsDataLost, eval_time: 0m}
      - alertname: RackfsDataLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Files or metadata cannot be read. Run rackfs status."}
  - interval: 1m
    input_series:
      - {series: 'rackfs_tolerates_nodes', values: '4 0x40'}
    alert_rule_test:
      - {alertname: RackfsNoMargin, eval_time: 2m}
      - alertname: RackfsNoMargin
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The next lost node may cost data."}
  - interval: 1m
    input_series:
      - {series: 'rackfs_writable', values: '1 0x40'}
      - {series: 'rackfs_writable{instance="mounted-read-only"}', values: '0x41'}
    alert_rule_test:
      - {alertname: RackfsTakesNoWrites, eval_time: 2m}
      - alertname: RackfsTakesNoWrites
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The mount has stopped taking writes."}
  - interval: 1m
    input_series:
      - {series: 'rackfs_state', values: '0'}
      - {series: up, values: '1 0x40'}
      - {series: 'up{job="other"}', values: '0x41'}
    alert_rule_test:
      - {alertname: RackfsGone, eval_time: 2m}
      - alertname: RackfsGone
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The mount does not answer."}
  - interval: 1m
    input_series:
      - {series: 'rackfs_node_online{node="rack1/node2"}', values: '1 0x40'}
    alert_rule_test:
      - {alertname: RackfsNodeOut, eval_time: 5m}
      - alertname: RackfsNodeOut
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, node: rack1/node2}
            exp_annotations: {summary: "rack1/node2 is not online."}
  - interval: 1m
    input_series:
      - {series: 'rackfs_state', values: '0 1x40'}
    alert_rule_test:
      - {alertname: RackfsDegraded, eval_time: 30m}
      - alertname: RackfsDegraded
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Data has had less protection than usual for half an hour."}
  - interval: 1m
    input_series:
      - {series: 'rackfs_node_slow{node="rack1/node2"}', values: '0 1x40'}
    alert_rule_test:
      - {alertname: RackfsNodeSlow, eval_time: 15m}
      - alertname: RackfsNodeSlow
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, node: rack1/node2}
            exp_annotations: {summary: "rack1/node2 is far behind its peers."}
  - interval: 1m
    input_series:
      - {series: 'rackfs_free_bytes', values: '500 50x40'}
      - {series: rackfs_live_bytes, values: '950x41'}
      - {series: rackfs_saved_bytes, values: '0x41'}
    alert_rule_test:
      - {alertname: RackfsNearlyFull, eval_time: 15m}
      - alertname: RackfsNearlyFull
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Less than a tenth of the room is left."}
  - interval: 1m
    input_series:
      # The clock of a test starts at 0, so this scrub was 45 days before its fifth minute.
      - {series: rackfs_last_scrub_timestamp_seconds, values: '-3887700x70'}
      - {series: 'rackfs_last_scrub_timestamp_seconds{instance="new"}', values: '0x70'}
    alert_rule_test:
      - {alertname: RackfsScrubOverdue, eval_time: 60m}
      - alertname: RackfsScrubOverdue
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "No scrub has reached every node for 45 days."}

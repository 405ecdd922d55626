# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: only the watch that fell is named, and only while it is down
    interval: 1m
    input_series:
      - {series: 'mimd_xdp_below_baseline{watch="north"}', values: 0x59 1x59 0x59}
      - {series: 'mimd_xdp_below_baseline{watch="south"}', values: 0x179}
      - {series: 'mimd_xdp_target_finding{target="york",kind="below-baseline"}', values: _x60 1x59 stale}
      - {series: 'mimd_xdp_target_finding{target="bath",kind="other-traffic"}', values: 1x179}
    alert_rule_test:
      - {eval_time: 30m, alertname: MimdXdpBelowBaseline, exp_alerts: []}
      - eval_time: 90m
        alertname: MimdXdpBelowBaseline
        exp_alerts:
          - exp_labels: {watch: north, severity: warning}
            exp_annotations:
              summary: The network carries less than in earlier runs, or a target no longer answers.
      - eval_time: 90m
        alertname: MimdXdpTargetBelowBaseline
        exp_alerts:
          - exp_labels: {target: york, kind: below-baseline, severity: warning}
            exp_annotations: {summary: york has fallen since earlier runs.}
      - {eval_time: 150m, alertname: MimdXdpBelowBaseline, exp_alerts: []}
      - {eval_time: 150m, alertname: MimdXdpTargetBelowBaseline, exp_alerts: []}
  - name: a verdict is no failure, and nor is one bad hour
    interval: 1m
    input_series:
      - {series: 'mimd_xdp_last_run_status{watch="broken"}', values: 1x179}
      - {series: 'mimd_xdp_last_run_status{watch="once"}', values: 0x99 1x59 0x19}
      - {series: 'mimd_xdp_last_run_status{watch="short"}', values: 4x179}
      - {series: 'mimd_xdp_last_run_status{watch="unsure"}', values: 5x179}
      - {series: 'mimd_xdp_last_run_status{watch="fallen"}', values: 6x179}
    alert_rule_test:
      - eval_time: 150m
        alertname: MimdXdpRunsFail
        exp_alerts:
          - exp_labels: {watch: broken, severity: warning}
            exp_annotations: {summary: "Runs end with status 1, and give no result."}
      - eval_time: 150m
        alertname: MimdXdpContractNotMet
        exp_alerts:
          - exp_labels: {watch: short, severity: warning}
            exp_annotations: {summary: The network cannot carry what its contract promises.}
  - name: a timer that has stopped is noticed
    interval: 1m
    input_series:
      - {series: 'mimd_xdp_last_run_time_seconds{watch="stopped"}', values: 0x239}
      - {series: 'mimd_xdp_last_run_time_seconds{watch="running"}', values: 0x99 6000x99 12000x39}
    alert_rule_test:
      - {eval_time: 170m, alertname: MimdXdpRunsStopped, exp_alerts: []}
      - eval_time: 190m
        alertname: MimdXdpRunsStopped
        exp_alerts:
          - exp_labels: {watch: stopped, severity: warning}
            exp_annotations: {summary: No run has ended for three hours.}

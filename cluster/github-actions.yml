# Copy to .github/workflows/ in the repository that holds your study. Its requirements.txt has one line:
#     pool-backtest[notify,s3] @ git+https://ADDRESS-OF-THIS-PROJECT@COMMIT
# A failure or an alert fails the job, and GitHub tells you.
name: Nightly backtest

on:
  schedule:
    - cron: "15 2 * * *"
  workflow_dispatch:

concurrency: nightly-backtest

permissions:
  contents: read

jobs:
  nightly:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
          cache: pip
      - run: pip install --requirement requirements.txt
      - run: backtest nightly study.toml --dir "$NIGHTLY_DIR" --keep 30 >>"$GITHUB_STEP_SUMMARY"
        env:
          NIGHTLY_DIR: ${{ vars.NIGHTLY_DIR }} # s3://my-bucket/nightly
          BACKTEST_NOTIFY: ${{ secrets.BACKTEST_NOTIFY }} # optional: Apprise URLs
          AWS_ACCESS_KEY_ID: ${{ secrets.AWS_ACCESS_KEY_ID }}
          AWS_SECRET_ACCESS_KEY: ${{ secrets.AWS_SECRET_ACCESS_KEY }}

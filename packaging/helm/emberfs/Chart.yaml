apiVersion: v2
name: emberfs
description: Read-only volumes of S3 buckets, cached in each node's RAM and on its SSD
type: application
# make dist replaces both with the release's version.
version: 0.0.0
appVersion: 0.0.0
kubeVersion: ">=1.25.0-0"

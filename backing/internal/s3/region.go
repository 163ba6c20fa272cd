package s3

import (
	"context"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/feature/ec2/imds"

	"github.com/emberfs/emberfs/backing/internal/contract"
)

const (
	// defaultRegion is asked when no other is known. In AWS's main partition, and
	// in most other stores, its refusal names the right one.
	defaultRegion = "us-east-1"
	// imdsPatience is how long the instance metadata service has to answer. Off
	// EC2 nothing does. It is the AWS CLI's default too.
	imdsPatience = time.Second
)

// findRegion returns the configured region, or else that of the EC2 instance. It
// returns "" if there is neither.
func findRegion(ctx context.Context, cfg aws.Config, endpoint string) string {
	if cfg.Region != "" || endpoint != "" { // an instance's region says nothing of another store
		return cfg.Region
	}
	ctx, cancel := context.WithTimeout(ctx, imdsPatience)
	defer cancel()
	reply, err := imds.NewFromConfig(cfg).GetRegion(ctx, nil)
	if err != nil {
		return ""
	}
	return reply.Region
}

// isDirectoryBucket recognises S3 Express One Zone's buckets and their access points.
func isDirectoryBucket(name string) bool {
	return strings.HasSuffix(name, "--x-s3") || strings.HasSuffix(name, "--xa-s3")
}

// errNeedsRegion is for a directory bucket. Its host name holds the region, so no refusal can correct a wrong one.
func errNeedsRegion(bucket string) error {
	return contract.Failf(syscall.EINVAL, "%q is a directory bucket, which is found only in its own region: give --region, or set AWS_REGION", bucket)
}

// blameRegion adds to a failure that it may come of asking the default region.
func (c *client) blameRegion(err error) error {
	if err == nil || !c.regionUnknown || c.route.Load().region != defaultRegion {
		return err
	}
	return fmt.Errorf("%w; no region is set, so %s was asked: give --region if the bucket is elsewhere", err, defaultRegion)
}

// partitions are AWS's separate clouds, by how the names of their regions begin.
// Each has its own set of bucket names. The list is that of the SDK's partitions.json.
var partitions = map[string]string{
	"cn-": "aws-cn", "us-gov-": "aws-us-gov", "eusc-": "aws-eusc",
	"us-iso-": "aws-iso", "us-isob-": "aws-iso-b", "eu-isoe-": "aws-iso-e", "us-isof-": "aws-iso-f",
}

// partitionOf returns "" for the main partition.
func partitionOf(region string) string {
	for start, partition := range partitions {
		if strings.HasPrefix(region, start) || region == partition+"-global" {
			return partition
		}
	}
	return ""
}

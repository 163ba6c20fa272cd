package s3

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials/stscreds"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/emberfs/emberfs/internal/origin"
)

// keysFileLife is how long keys from an Identity's file are used before it is read again.
const keysFileLife = 10 * time.Second

// readKeysFile gives the keys an expiry time, so that the keyring comes back for them.
func readKeysFile(o Options) (aws.Credentials, error) {
	data, err := os.ReadFile(o.Identity.KeysFile)
	if err != nil {
		return aws.Credentials{}, err
	}
	var keys origin.Keys
	if json.Unmarshal(data, &keys) != nil { // whose error may quote them
		return aws.Credentials{}, errors.New("the file of keys is damaged")
	}
	return aws.Credentials{
		AccessKeyID: keys.AccessKeyID, SecretAccessKey: keys.SecretAccessKey, SessionToken: keys.SessionToken,
		CanExpire: true, Expires: o.Clock.Now().Add(keysFileLife),
	}, nil
}

// assumeRole trades an Identity's token for keys.
func assumeRole(ctx context.Context, o Options) (aws.Credentials, error) {
	cfg, err := loadAWSConfig(ctx, o)
	if err != nil {
		return aws.Credentials{}, err
	}
	id := o.Identity
	if id.STSEndpoint != "" {
		id.STSEndpoint, err = parseEndpoint(id.STSEndpoint)
		if err != nil {
			return aws.Credentials{}, err
		}
	}
	client := sts.NewFromConfig(cfg, func(options *sts.Options) {
		if id.STSEndpoint != "" {
			options.BaseEndpoint = &id.STSEndpoint
		}
	})
	return stscreds.NewWebIdentityRoleProvider(client, id.Role, stscreds.IdentityTokenFile(id.TokenFile)).Retrieve(ctx)
}

// adviceFor says how to mend credentials that are missing or refused.
func adviceFor(id origin.Identity) string {
	switch {
	case id.KeysFile != "":
		return "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in the volume's secret"
	case id.Role != "":
		return "check role-arn, and that the role trusts the pod's service account"
	case id.Scope != "":
		return "check the volume's credentials"
	}
	return "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or --profile, or use --anonymous for a public bucket"
}

package s3

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/backing/internal/guard"
)

// An s3Error is a reply other than 200 or 206.
type s3Error struct {
	Code, Message, Region string // from the body, which a HEAD lacks
	RequestID             string `xml:"RequestId"`

	status   int
	request  request
	fromS3   bool // the reply is the store's own, and not a proxy's
	date     time.Time
	location string
}

// readS3Error consumes the reply.
func readS3Error(reply *http.Response, r request) *s3Error {
	e := &s3Error{status: reply.StatusCode, request: r}
	// The status stands by itself if the body is cut or is no XML.
	body, _ := io.ReadAll(io.LimitReader(reply.Body, 64<<10))
	_ = reply.Body.Close()
	_ = xml.Unmarshal(body, e)
	e.RequestID, e.location = cmp.Or(requestID(reply.Header), e.RequestID), reply.Header.Get("Location")
	e.date, _ = http.ParseTime(reply.Header.Get("Date"))
	e.fromS3 = e.Code != "" || r.method == http.MethodHead && !strings.HasPrefix(reply.Header.Get("Content-Type"), "text/html")
	if region := reply.Header.Get("X-Amz-Bucket-Region"); region != "" {
		e.Region = region
	}
	return e
}

func (e *s3Error) Error() string {
	subject := fmt.Sprintf("%s %q", e.request.method, e.request.key)
	if e.request.key == "" {
		subject = fmt.Sprintf("listing %q", e.request.query.Get("prefix"))
	}
	return subject + ": " + e.words()
}

// words are the store's own, with the request's ID for its support.
func (e *s3Error) words() string {
	if e.Code == "" {
		return fmt.Sprintf("HTTP %d %s%s", e.status, http.StatusText(e.status), mentionID(e.RequestID))
	}
	return fmt.Sprintf("HTTP %d %.400q%s", e.status, e.Code+": "+e.Message, mentionID(e.RequestID))
}

func requestID(h http.Header) string {
	return cmp.Or(h.Get("X-Amz-Request-Id"), h.Get("X-Guploader-Uploadid"), h.Get("X-Oss-Request-Id"), h.Get("X-Cos-Request-Id"), h.Get("Cf-Ray"))
}

// mentionID returns the end of a message about a request.
func mentionID(id string) string {
	if id == "" {
		return ""
	}
	return fmt.Sprintf(" (request ID %.200q)", id)
}

// Unwrap returns the errno that fits.
func (e *s3Error) Unwrap() error {
	switch {
	case e.Code == "NoSuchBucket":
		return syscall.ENXIO
	case e.Code == "InvalidObjectState": // archived
		return syscall.ENODATA
	case e.Code == "KeyTooLongError":
		return syscall.ENAMETOOLONG
	case e.status == http.StatusUnauthorized, e.status == http.StatusForbidden, e.badKeys():
		return syscall.EACCES
	case e.fromS3 && e.request.key != "" && (e.status == http.StatusNotFound || e.status == http.StatusGone):
		return syscall.ENOENT
	default:
		return syscall.EIO
	}
}

// passing reports whether the same request may succeed later.
func (e *s3Error) passing() bool {
	if e.throttling() || e.Code == "RequestTimeout" || e.Code == "OperationAborted" || e.Code == "InternalError" {
		return true
	}
	switch e.status {
	case http.StatusNotImplemented:
		return false
	case http.StatusRequestTimeout:
		return true
	case http.StatusNotFound, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect:
		// A proxy has lost its way to the store. After a HEAD, a listing settles the matter.
		return !e.fromS3 && e.request.method != http.MethodHead
	}
	return e.status >= http.StatusInternalServerError || e.status < http.StatusMultipleChoices
}

func (e *s3Error) throttling() bool {
	switch e.Code {
	case "SlowDown", "Throttling", "ThrottlingException", "RequestLimitExceeded":
		return true
	default:
		return e.status == http.StatusTooManyRequests || e.status == http.StatusServiceUnavailable
	}
}

// mayBeKeys reports whether other keys might be accepted. A HEAD has no code to tell an expired token by.
func (e *s3Error) mayBeKeys() bool {
	return e.status == http.StatusUnauthorized || e.status == http.StatusForbidden || e.expired() || e.badKeys() ||
		e.status == http.StatusBadRequest && e.request.method == http.MethodHead
}

func (e *s3Error) expired() bool {
	return e.Code == "ExpiredToken" || e.Code == "ExpiredTokenException" || e.Code == "TokenRefreshRequired"
}

// blamesKeys matches the messages of stores that, like Garage, answer AccessDenied to keys that they cannot verify.
var blamesKeys = regexp.MustCompile(`(?i)(^|\s)(signature\b|authentication fail` +
	`|(invalid|unknown|no such|wrong|bad|incorrect|expired) (access ?|secret |api )?(key|secret|credential|token)` +
	`|(access ?key|secret|credential|token)s?( ?id| key)?( you provided)? (is |are |has |does )?(invalid|wrong|incorrect|expired|not (exist|found|valid|match)))`)

// badKeys reports whether the store does not know who is asking.
func (e *s3Error) badKeys() bool {
	switch e.Code {
	case "InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken", "XAdminUserNotFound": // the last is versitygw's
		return true
	case "AccessDenied":
		return blamesKeys.MatchString(e.Message)
	default:
		return false
	}
}

// wantsVirtualHost knows how Alibaba's and Tencent's stores refuse path style.
func (e *s3Error) wantsVirtualHost() bool {
	return e.Code == "SecondLevelDomainForbidden" || e.Code == "PathStyleDomainForbidden"
}

// refusalIn returns the refusal behind err, or a blank one.
func refusalIn(err error) *s3Error {
	if e, ok := errors.AsType[*s3Error](err); ok {
		return e
	}
	return &s3Error{}
}

// isDenied reports whether the store knows the caller, and does not allow the request.
func isDenied(err error) bool {
	e := refusalIn(err)
	return e.Code == "AccessDenied" && !e.badKeys()
}

// isUnsupported reports whether the store cannot do what a request asks, whoever asks.
func isUnsupported(err error) bool {
	e := refusalIn(err)
	return !guard.IsTransient(err) && (e.status == http.StatusNotImplemented || e.status == http.StatusBadRequest && !e.mayBeKeys())
}

package s3

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
	"time"
)

// An s3Error is a reply other than 200 or 206.
type s3Error struct {
	Code, Message, Region string // from the body, which a HEAD lacks

	status  int
	request s3Request
	fromS3  bool // the reply is the store's own, and not a proxy's
	date    time.Time
}

// readS3Error consumes the reply.
func readS3Error(reply *http.Response, r s3Request) *s3Error {
	e := &s3Error{status: reply.StatusCode, request: r}
	// The status stands by itself if the body is cut or is no XML.
	body, _ := io.ReadAll(io.LimitReader(reply.Body, 64<<10))
	_ = reply.Body.Close()
	_ = xml.Unmarshal(body, e)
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
	if e.Code == "" {
		return fmt.Sprintf("%s: HTTP %d %s", subject, e.status, http.StatusText(e.status))
	}
	return fmt.Sprintf("%s: HTTP %d %.200q", subject, e.status, e.Code+": "+e.Message)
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
	switch e.Code {
	case "SlowDown", "RequestTimeout", "Throttling", "ThrottlingException", "RequestLimitExceeded", "OperationAborted", "InternalError":
		return true
	}
	switch e.status {
	case http.StatusNotImplemented:
		return false
	case http.StatusRequestTimeout, http.StatusTooManyRequests:
		return true
	case http.StatusNotFound, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect:
		// A proxy has lost its way to the store. After a HEAD, a listing settles the matter.
		return !e.fromS3 && e.request.method != http.MethodHead
	}
	return e.status >= http.StatusInternalServerError || e.status < http.StatusMultipleChoices
}

func (e *s3Error) expired() bool {
	return e.Code == "ExpiredToken" || e.Code == "ExpiredTokenException" || e.Code == "TokenRefreshRequired"
}

func (e *s3Error) badKeys() bool {
	switch e.Code {
	case "InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken", "XAdminUserNotFound": // the last is versitygw's
		return true
	default:
		return false
	}
}

// refusalIn returns the refusal behind err, or a blank one.
func refusalIn(err error) *s3Error {
	if e, ok := errors.AsType[*s3Error](err); ok {
		return e
	}
	return &s3Error{}
}

// isDenied reports whether the store knows the caller, and does not allow the request.
func isDenied(err error) bool { return refusalIn(err).Code == "AccessDenied" }

package tlsfiles

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"math/big"
	"time"
)

// revocations is the set of certificates that their authorities have revoked.
type revocations struct {
	revoked map[serial]struct{}
	// due is the earliest nextUpdate time of the lists.
	due time.Time
}

type serial struct{ issuer, number string }

func serialOf(issuer []byte, number *big.Int) serial { return serial{string(issuer), number.Text(16)} }

func readRevocations(f Files, authorities []certificate) (*revocations, error) {
	blocks, err := readBlocks("CRL file", f.CRL, "X509 CRL")
	if err != nil {
		return nil, err
	}
	r, lists := &revocations{revoked: map[serial]struct{}{}}, 0
	for _, b := range blocks {
		if b.Type != "X509 CRL" {
			continue
		}
		lists++
		switch signed, err := r.add(b.Bytes, authorities); {
		case err != nil:
			return nil, fmt.Errorf("CRL file %s: list %d cannot be read: %w", f.CRL, lists, err)
		case !signed:
			return nil, fmt.Errorf("CRL file %s: no authority in %s has signed list %d; if an intermediate one has, add its certificate there", f.CRL, f.ClientCA, lists)
		}
	}
	if lists == 0 {
		return nil, fmt.Errorf("CRL file %s has no revocation list, but %s", f.CRL, describe(blocks))
	}
	return r, nil
}

// add adds one revocation list, and reports whether one of the authorities has signed it.
//
//nolint:staticcheck // the newer functions refuse the version 1 lists that openssl ca writes by default
func (r *revocations) add(der []byte, authorities []certificate) (signed bool, err error) {
	list, err := x509.ParseDERCRL(der)
	if err != nil {
		return false, err
	}
	for _, ca := range authorities {
		if ca.CheckCRLSignature(list) != nil {
			continue
		}
		signed = true
		for _, entry := range list.TBSCertList.RevokedCertificates {
			r.revoked[serialOf(ca.RawSubject, entry.SerialNumber)] = struct{}{}
		}
	}
	if next := list.TBSCertList.NextUpdate; !next.IsZero() && (r.due.IsZero() || next.Before(r.due)) {
		r.due = next
	}
	return signed, nil
}

func (r *revocations) check(state tls.ConnectionState) error {
	for _, chain := range state.VerifiedChains {
		for _, c := range chain {
			if _, revoked := r.revoked[serialOf(c.RawIssuer, c.SerialNumber)]; revoked {
				return fmt.Errorf("the certificate of %.200q, serial %X, is revoked by a list in tls_crl", c.Subject, c.SerialNumber)
			}
		}
	}
	return nil
}

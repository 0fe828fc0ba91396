#!/usr/bin/env bash
# Make the certificates for mutual TLS: make-certificates.sh DIR [DAYS]
#
# DIR gets ca.pem, and a .pem and a .key for each of scheduler, worker and client. The key of the
# certificate authority is thrown away, so nobody can sign another certificate with it.
set -euo pipefail

folder=${1:?usage: make-certificates.sh DIR [DAYS]}
days=${2:-365}
if [[ -e $folder && -n $(ls -A -- "$folder") ]]; then
    echo "$folder is not empty. Name a new folder." >&2
    exit 2
fi

umask 077
mkdir -p -- "$folder"
private=$(mktemp -d)
trap 'rm -rf "$private"' EXIT

cat >"$private/openssl.cnf" <<'END'
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
END

new_key() { openssl ecparam -name prime256v1 -genkey -noout -out "$1"; }
quietly() { "$@" 2>"$private/errors" || { cat "$private/errors" >&2 && false; }; }

new_key "$private/ca.key"
openssl req -x509 -new -sha256 -config "$private/openssl.cnf" -extensions authority \
    -key "$private/ca.key" -subj "/CN=dhcent CA" -days "$days" -out "$folder/ca.pem"
for role in scheduler worker client; do
    new_key "$folder/$role.key"
    openssl req -new -config "$private/openssl.cnf" -key "$folder/$role.key" \
        -subj "/CN=dhcent $role" -out "$private/request"
    quietly openssl x509 -req -sha256 -in "$private/request" -days "$days" \
        -CA "$folder/ca.pem" -CAkey "$private/ca.key" -set_serial "0x$(openssl rand -hex 16)" \
        -extfile "$private/openssl.cnf" -extensions member -out "$folder/$role.pem"
done
echo "Wrote $folder. Anyone who can read one of its keys can run code on the cluster."

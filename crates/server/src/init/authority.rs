//! The cluster's certificate authority, and the certificates that it gives to servers.

use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;

use crate::{random, tls};

const DAY: Duration = Duration::from_secs(24 * 3600);
const VALID_DAYS: u32 = 3653;
/// Eight hexadecimal digits follow it.
const SUBJECT: &str = "Quorate CA ";

/// In PEM.
pub struct Credentials {
    pub certificate: String,
    pub key: String,
}

pub struct Authority(Issuer<'static, KeyPair>);

impl Authority {
    pub fn generate() -> Result<(Self, Credentials), rcgen::Error> {
        let subject = format!("{SUBJECT}{:08x}", random() as u32);
        let (own, key) = (Self::parameters(&subject)?, KeyPair::generate()?);
        let credentials =
            Credentials { certificate: own.self_signed(&key)?.pem(), key: key.serialize_pem() };
        Ok((Self(Issuer::new(own, key)), credentials))
    }

    /// One that [`Self::generate`] made, of which only the name need be read back.
    pub fn load(Credentials { certificate, key }: &Credentials) -> Result<Self, String> {
        let der = CertificateDer::from_pem_slice(certificate.as_bytes())
            .map_err(|_| "ca.pem holds no certificate in PEM")?;
        let subject =
            der.windows(SUBJECT.len() + 8).find(|text| text.starts_with(SUBJECT.as_bytes()));
        let subject = subject.and_then(|text| str::from_utf8(text).ok()).ok_or(
            "ca.pem was not made by `quorate init`; get the certificate from whoever made it",
        )?;
        let key = KeyPair::from_pem(key).map_err(|why| format!("ca.key is unusable: {why}"))?;
        Ok(Self(Issuer::new(Self::parameters(subject).map_err(|why| why.to_string())?, key)))
    }

    fn parameters(subject: &str) -> Result<CertificateParams, rcgen::Error> {
        let mut own = parameters(subject, Vec::new())?;
        own.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        own.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok(own)
    }

    /// For a server that clients reach at `host`.
    pub fn issue(&self, server: &str, host: &str) -> Result<Credentials, rcgen::Error> {
        let hosts = ["localhost", "127.0.0.1", "::1", host, &tls::identity(server)];
        let mut hosts = hosts.map(String::from).to_vec();
        hosts.sort();
        hosts.dedup();

        let mut own = parameters(&format!("Quorate server {server:.40}"), hosts)?;
        own.is_ca = IsCa::ExplicitNoCa;
        own.use_authority_key_identifier_extension = true;
        own.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        own.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        Ok(Credentials {
            certificate: own.signed_by(&key, &self.0)?.pem(),
            key: key.serialize_pem(),
        })
    }
}

fn parameters(subject: &str, hosts: Vec<String>) -> Result<CertificateParams, rcgen::Error> {
    let now =
        rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let mut parameters = CertificateParams::new(hosts)?;
    // From yesterday, for hosts whose clocks are behind this one's.
    (parameters.not_before, parameters.not_after) = (now - DAY, now + DAY * VALID_DAYS);
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, subject);
    Ok(parameters)
}

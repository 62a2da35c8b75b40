"""Converting the DAPRECO knowledge base, the GDPR in reified input/output logic, to MFOTL."""

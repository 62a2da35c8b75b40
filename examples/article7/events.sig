# The events of Article 7(1), in the ontology of the DAPRECO knowledge base.
PersonalDataProcessing(processing:string, processor:string, data:string)-
isBasedOn(processing:string, consent:string)
GiveConsent(consent:string, subject:string, processor:string, purpose:string)
hasPurpose(processing:string, purpose:string)
nominates(nomination:string, controller:string, processor:string)
PersonalData(data:string, subject:string)
AbleTo(ability:string, controller:string, demonstration:string)
Demonstrate(demonstration:string, controller:string, consent:string)

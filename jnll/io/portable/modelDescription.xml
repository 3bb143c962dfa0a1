<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="{{ name }}" guid="{{ guid }}" description="{{ about }}" generationTool="jnll" variableNamingConvention="flat">
{% for kind in ("ModelExchange", "CoSimulation") %}  <{{ kind }} modelIdentifier="{{ name }}" providesDirectionalDerivative="true" canNotUseMemoryManagementFunctions="true"{% if loop.last %} canHandleVariableCommunicationStepSize="true"{% endif %}>
    <SourceFiles><File name="{{ name }}.c"/></SourceFiles>
  </{{ kind }}>
{% endfor %}  <DefaultExperiment startTime="0" stopTime="1"/>
  <ModelVariables>
{% for one, description, start in inputs %}    <ScalarVariable name="{{ one }}" valueReference="{{ loop.index0 }}" causality="input" description="{{ description }}"><Real start="{{ start }}"/></ScalarVariable>
{% endfor %}{% for one in outputs %}    <ScalarVariable name="{{ one }}" valueReference="{{ inputs | length + loop.index0 }}" causality="output"><Real/></ScalarVariable>
{% endfor %}    <ScalarVariable name="{{ flag }}" valueReference="0" causality="output" variability="discrete" description="Whether the inputs lie outside the bounds"><Boolean/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
{% for kind in ("Outputs", "InitialUnknowns") %}    <{{ kind }}>
{% for index in range(outputs | length + 1) %}      <Unknown index="{{ inputs | length + index + 1 }}"/>
{% endfor %}    </{{ kind }}>
{% endfor %}  </ModelStructure>
</fmiModelDescription>
